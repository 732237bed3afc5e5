package client

import (
	"cmp"
	"context"
	"slices"

	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
)

// A Cell is the state of a part of a file in the walk under way.
type Cell byte

// The states.
const (
	Uncovered Cell = iota
	Covered
	Hole
)

// A BlockMap shows how far the walk has covered a large file.
type BlockMap struct {
	Name string
	Size uint64
	// Each cell stands for CellSize bytes, and has the state of the first block in them.
	CellSize uint64
	Cells    []Cell
}

const (
	maxCells = 512
	maxMaps  = 4
)

// BlockMaps returns the maps of the named files, and then of the volume's largest, a few in all.
func (v *Volume) BlockMaps(ctx context.Context, names ...string) (maps []BlockMap, _ error) {
	err := v.look(ctx, func(s *session) error {
		if s.head == nil {
			return nil
		}
		old := s.walkToShow()
		w := nextPass(old, s.head)
		if old != nil && old.Version <= s.head.Version && s.head.Kept.Has(old.Version) {
			w = old // which may just have ended
		}
		if err := s.reachBack(w.Version); err != nil {
			return err
		}
		catalog := bplusht.Open(s.nodes, s.history.at(w.Version).Catalog, 0)
		for _, name := range slices.Concat(names, largest(catalog)) {
			if len(maps) < maxMaps && !slices.ContainsFunc(maps, func(m BlockMap) bool { return m.Name == name }) {
				// A file whose nodes are lost has no map. The loss is on record, so the next audit names it.
				if m, err := s.blockMap(catalog, name, w); m != nil {
					maps = append(maps, *m)
				} else if err != nil && !volume.IsLost(err) {
					return err
				}
			}
		}
		return nil
	})
	return maps, err
}

// walkToShow returns nil if none has begun. In a cluster each node has a walk of its own, and
// like an audit's Coverage this takes the one whose last whole pass is the oldest.
func (s *session) walkToShow() (shown *walkState) {
	if !s.shards.Spread() {
		return s.state.Walk
	}
	for piece, l := range s.servers {
		if w := s.state.healthOf(l.Name, piece).Walk; w != nil && (shown == nil || w.Completed.Before(shown.Completed)) {
			shown = w
		}
	}
	return shown
}

// largest finds big files without a listing, by where the volume's bytes lie.
func largest(catalog *bplusht.Tree) (names []string) {
	const probes = 16
	var items []bplusht.Item
	for i := range uint64(probes) {
		if _, it, err := catalog.AtByte(catalog.Sums().Bytes / probes * i); err == nil {
			items = append(items, it)
		}
	}
	slices.SortStableFunc(items, func(a, b bplusht.Item) int { return cmp.Compare(b.Bytes, a.Bytes) })
	for _, it := range items {
		names = append(names, volume.NameOf(it.Key))
	}
	return names
}

// blockMap returns nil for a name that is no large file.
func (s *session) blockMap(catalog *bplusht.Tree, name string, w *walkState) (*BlockMap, error) {
	position, found, err := catalog.Search(volume.Key(name))
	if !found {
		return nil, err
	}
	// Both read only the nodes that the search has just loaded.
	base, _ := catalog.Before(position)
	it, _ := catalog.At(position)
	e, err := volume.ParseEntry(it)
	if e.Kind != volume.Large {
		return nil, err
	}
	block := uint64(s.head.Params.BlockSize)
	m := &BlockMap{Name: name, Size: e.Size, CellSize: (e.Size + maxCells*block - 1) / (maxCells * block) * block}
	tree, order := bplusht.Open(s.nodes, e.Root, 0), w.order()
	for offset := uint64(0); offset < e.Size; offset += m.CellSize {
		before, leaf, err := leafAt(tree, offset)
		switch {
		case err != nil:
			return nil, err
		case leaf.IsHole() && before.Bytes+leaf.Length >= min(offset+m.CellSize, e.Size):
			m.Cells = append(m.Cells, Hole)
		case base.Blocks+before.Blocks < w.Total && order.TurnOf(base.Blocks+before.Blocks) < w.Covered:
			m.Cells = append(m.Cells, Covered)
		default:
			m.Cells = append(m.Cells, Uncovered)
		}
	}
	return m, nil
}
