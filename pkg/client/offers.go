package client

import (
	"fmt"
	"slices"
	"strings"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// offers are the whole histories of a volume's servers after a rollback, by their pieces.
type offers struct {
	histories []history
	// away names the nodes that have not answered.
	away []string
	// need is how many nodes it takes to read a version.
	need int
	// stillStores asks a node whether it has the trees of a version that it no longer keeps.
	stillStores func(piece int, head *volume.SignedHead) bool
}

// fetchOffers returns the history for a recovery to build on, and what each server has.
// lodged is the KMC's head, or nil, and known has its ancestors by their hashes.
func fetchOffers(s *session, lodged *volume.SignedHead, known map[digest.Hash]*volume.SignedHead) (history, offers, error) {
	if !s.shards.Spread() {
		h, err := s.fetchHistory(1)
		return h, offers{}, err
	}
	if len(s.servers) == 0 {
		if len(s.state.Holders) == 0 {
			s.client.options.Warn(fmt.Errorf("no node that is up knows the volume %s, and this agent does not know which nodes had it; "+
				"start every node that has its disk before you give any version up", s.id.Volume))
		}
		return nil, offers{away: formerHolders(s), need: s.shards.ToRead()}, nil
	}
	o := offers{histories: make([]history, len(s.servers)), away: formerHolders(s), need: s.shards.ToRead()}
	o.stillStores = func(piece int, head *volume.SignedHead) bool { return hasRoots(s, s.servers[piece], head) }
	err := s.eachSoon(1, func(l *server) (err error) {
		o.histories[l.piece], err = s.historyOf(l, 1)
		return err
	})
	if err != nil {
		return nil, o, err
	}
	for _, l := range s.servers {
		if l.absence() != nil {
			o.away = append(o.away, l.Name)
		}
	}
	agreed, err := s.choose(o.histories, nil)
	// What can be read of the KMC's history comes before the nodes' vote. An etcd that was restored
	// may have them vouch for a history that has been given up.
	for head := lodged; !agreed.has(head); head = known[head.Previous] {
		if readable := o.readableUpTo(head); readable != nil {
			return o.extend(readable), o, nil
		}
	}
	if err != nil {
		return nil, o, err
	}
	if s.etcdRollback(agreed.latest()) != nil { // or else the other nodes may yet catch up with it
		agreed = o.shorten(agreed)
	}
	return o.extend(agreed), o, nil
}

// hasRoots reports whether a node has the roots of a version. It collects parents first, so it
// then has all below them.
func hasRoots(s *session, l *server, head *volume.SignedHead) bool {
	nodes := probe(s, l)
	for _, root := range head.Links() {
		b, err := nodes.Node(root.Hash)
		if err != nil { // that must not count as a loss
			return true
		}
		if len(b) == 0 {
			return false
		}
	}
	return true
}

// formerHolders returns the nodes that had the volume when this agent last used it, that the
// cluster does not name now, and that may still have it.
func formerHolders(s *session) (names []string) {
	addresses := s.client.readDirectory()
	var links []*link
	for _, name := range s.state.Holders {
		if !slices.ContainsFunc(s.servers, func(l *server) bool { return l.Name == name }) {
			links = append(links, s.dial(nodeAt(name, addresses[name])))
		}
	}
	answers := make([]*pb.GetPlacementResponse, len(links))
	errs := together(links, s.client.options.NodeTimeout, func(i int) (err error) {
		answers[i], err = links[i].cluster.GetPlacement(links[i].ctx, &pb.GetPlacementRequest{Volume: s.ref})
		return err
	})
	for i, l := range links {
		// One that has just come back names itself, or knows a volume that the others have forgotten.
		holders := answers[i].GetHolders()
		namesItself := slices.ContainsFunc(holders, func(h *pb.Holder) bool { return h.GetName() == l.Name })
		if errs[i] != nil || namesItself || len(s.servers) == 0 && len(holders) > 0 {
			names = append(names, l.Name)
		}
	}
	return names
}

// shorten returns the longest beginning of agreed that can still be read, or agreed if none can.
// With many data shards, most nodes may have a version and yet be too few.
func (o offers) shorten(agreed history) history {
	if o.holders(agreed.latest())+len(o.away) >= o.need {
		return agreed
	}
	if readable := o.readablePart(agreed, 0); readable != nil {
		return readable
	}
	return agreed
}

// readablePart returns h up to its last version that enough nodes have, or nil if that is not
// later than after.
func (o offers) readablePart(h history, after uint64) history {
	for version := h.version(); version > after; version-- {
		if head := h.at(version); o.isKept(head) && o.holders(head) >= o.need {
			return h.upTo(version)
		}
	}
	return nil
}

// readableUpTo returns the history that ends at head, or nil if too few nodes have that version.
func (o offers) readableUpTo(head *volume.SignedHead) history {
	i := slices.IndexFunc(o.histories, func(h history) bool { return h.has(head) })
	if i < 0 || o.holders(head) < o.need {
		return nil
	}
	return o.histories[i].upTo(head.Version)
}

// isKept reports whether any node still keeps a version. Asking about the others would take a
// call for each version that the volume has ever had.
func (o offers) isKept(head *volume.SignedHead) bool {
	return slices.ContainsFunc(o.histories, func(h history) bool { return h.keeps(head) })
}

// extend returns the longest history that continues agreed and can still be read. Nodes on
// new disks may be the majority, and must not outvote those that have the data.
//
// A false offer gains nothing by this. It is not pinned, and the version that builds on it
// needs the receipts of a write quorum.
func (o offers) extend(agreed history) history {
	best := agreed
	for _, h := range o.histories {
		if !h.has(agreed.latest()) {
			continue
		}
		if readable := o.readablePart(h, best.version()); readable != nil {
			best = readable
		}
	}
	return best
}

// stranded returns the heads that follow the missing ones, or the offered history, on too few nodes
// to be read. Those nodes would refuse another head of the same number, and stay out of the volume.
// So a recovery must give these up too, although no agent may have heard of them.
func (o offers) stranded(offered history, missing []*volume.SignedHead) []*volume.SignedHead {
	last := offered.latest()
	if len(missing) > 0 {
		last = missing[len(missing)-1]
	}
	var longest []*volume.SignedHead
	for _, h := range o.histories {
		later := h.after(last)
		if h.has(last) && len(later) > len(longest) {
			longest = later
		}
	}
	return longest
}

// overwritten returns the heads that nodes have of another history than chain and offered. They may
// have been acknowledged, and a recovery ends that history.
func (o offers) overwritten(chain, offered history) (heads []*volume.SignedHead) {
	for _, h := range o.histories {
		for _, head := range h.after(nil) {
			if !chain.has(head) && !offered.has(head) {
				heads = append(heads, head)
			}
		}
	}
	return heads
}

// highest returns the highest version that any node has.
func (o offers) highest() (version uint64) {
	for _, h := range o.histories {
		version = max(version, h.version())
	}
	return version
}

// holders counts the nodes that have a version's data. Its head alone is not enough: a node
// keeps that after the version has expired, and gets it when the version is given up.
func (o offers) holders(head *volume.SignedHead) int {
	count := 0
	for piece, h := range o.histories {
		if head == nil || h.keeps(head) || h.has(head) && o.isKept(head) && o.stillStores(piece, head) {
			count++
		}
	}
	return count
}

// checkLost returns an error if a version only seems lost because some nodes are away.
func (o offers) checkLost(lost []*volume.SignedHead) error {
	for _, head := range lost {
		holders := o.holders(head)
		if holders < o.need && holders+len(o.away) >= o.need {
			return errorf(ErrUnreachable, "nothing was changed, because version %d may still be on nodes that are away (%s); "+
				"start them, on empty folders under their old names if their disks are lost, and run this again", head.Version, strings.Join(o.away, ", "))
		}
	}
	return nil
}
