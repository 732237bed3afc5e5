package cluster

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/holdfast-pdp/holdfast/internal/volume"
)

const (
	maxPlacementID = 64
	// handoverStep makes a handover outrank any moves that were only begun. An operator can begin
	// those on a restored etcd, and they must not undo a handover that it has lost: the
	// successor would delete its piece.
	handoverStep = 1 << 20
)

// A Placement says which node holds which piece of a volume.
type Placement struct {
	// ID is drawn when the volume is placed, and Generation rises with each change. Each
	// node keeps a copy, so an etcd that was rolled back can't move pieces back.
	ID         string `json:"id"`
	Generation uint64 `json:"generation"`
	Data       int    `json:"data"`
	// Holders are by their pieces.
	Holders []string `json:"holders"`
	// Incoming has, by piece, a node that is being filled. It takes the holder's place once
	// it has all.
	Incoming map[int]string `json:"incoming,omitempty"`
}

// ParsePlacement decodes and checks what Encode returned.
func ParsePlacement(b []byte) (*Placement, error) {
	p := new(Placement)
	if err := json.Unmarshal(b, p); err != nil {
		return nil, fmt.Errorf("a placement: %w", err)
	}
	if len(p.ID) > maxPlacementID { // every node stores it
		return nil, fmt.Errorf("a placement's id has more than %d bytes", maxPlacementID)
	}
	nodes := p.nodes()
	valid := p.Shards().Spread() && p.Shards().Check() == nil && len(slices.Compact(slices.Sorted(slices.Values(nodes)))) == len(nodes)
	for piece := range p.Incoming {
		valid = valid && 0 <= piece && piece < len(p.Holders)
	}
	if !valid || slices.ContainsFunc(nodes, func(name string) bool { return volume.CheckLabel("server", name) != nil }) {
		return nil, errors.New("a placement does not have one node for each piece")
	}
	return p, nil
}

// Encode returns p as it is stored.
func (p *Placement) Encode() []byte {
	b, _ := json.Marshal(p) // it has only plain fields
	return b
}

// Shards returns the volume's shape.
func (p *Placement) Shards() volume.Shards {
	return volume.Shards{Data: p.Data, Parity: len(p.Holders) - p.Data}
}

func (p *Placement) nodes() []string {
	return slices.AppendSeq(slices.Clone(p.Holders), maps.Values(p.Incoming))
}

// PieceOf returns the piece that a node holds or is being filled with, or -1.
func (p *Placement) PieceOf(node string) int {
	for piece, name := range p.Incoming {
		if name == node {
			return piece
		}
	}
	return slices.Index(p.Holders, node)
}

// WithIncoming returns the next generation, in which a node is being filled with a piece,
// or none is if node is empty.
func (p *Placement) WithIncoming(piece int, node string) *Placement {
	next := &Placement{p.ID, p.Generation + 1, p.Data, slices.Clone(p.Holders), map[int]string{}}
	maps.Copy(next.Incoming, p.Incoming)
	if delete(next.Incoming, piece); node != "" {
		next.Incoming[piece] = node
	}
	return next
}

// HandedOver returns the next generation, in which a piece's incoming node holds it.
func (p *Placement) HandedOver(piece int) *Placement {
	next := p.WithIncoming(piece, "")
	next.Generation = p.Generation + handoverStep
	next.Holders[piece] = p.Incoming[piece]
	return next
}

// A Planner chooses nodes.
type Planner struct {
	members Members
	load    map[string]int // volumes, by node
}

// NewPlanner returns one that knows how many of those volumes each member has.
func NewPlanner(members Members, volumes []*Volume) Planner {
	p := Planner{members, map[string]int{}}
	for _, v := range volumes {
		if v.Placement != nil {
			for _, name := range v.Placement.nodes() {
				p.load[name]++
			}
		}
	}
	return p
}

// next returns the live node, other than those taken, whose zone has the fewest of beside,
// and then that has the fewest volumes. It returns "" if there is none.
func (p Planner) next(taken, beside []string) (best string) {
	inZone := map[string]int{}
	for _, name := range beside {
		inZone[p.members[name].Zone]++
	}
	for _, name := range slices.Sorted(maps.Keys(p.members)) {
		m := p.members[name]
		if m.takesPieces() && !slices.Contains(taken, name) && (best == "" || cmp.Or(inZone[m.Zone]-inZone[p.members[best].Zone], p.load[name]-p.load[best]) < 0) {
			best = name
		}
	}
	p.load[best]++
	return best
}

// Place returns a placement for a new volume.
func (p Planner) Place(shards volume.Shards) (*Placement, error) {
	placement := &Placement{ID: rand.Text(), Generation: 1, Data: shards.Data}
	for range shards.Total() {
		name := p.next(placement.Holders, placement.Holders)
		if name == "" {
			return nil, fmt.Errorf("the shards %v take %d nodes, and the cluster has %d that are up and not draining; start more, or choose fewer shards", shards, shards.Total(), len(placement.Holders))
		}
		placement.Holders = append(placement.Holders, name)
	}
	return placement, nil
}

// Successor returns the node to take over a piece: preferred, unless that is empty or
// has another piece of the volume. It returns "" if none can.
func (p Planner) Successor(placement *Placement, piece int, preferred string) string {
	if preferred != "" && placement.PieceOf(preferred) < 0 {
		return preferred
	}
	var beside []string
	for other, name := range placement.Holders {
		if other != piece {
			beside = append(beside, cmp.Or(placement.Incoming[other], name))
		}
	}
	return p.next(placement.nodes(), beside)
}
