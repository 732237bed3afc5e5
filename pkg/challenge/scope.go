package challenge

import (
	"cmp"
	"fmt"
	"math/bits"
	"slices"

	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/internal/wire"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
	"github.com/holdfast-pdp/holdfast/pkg/hht"
)

const namesPerPart = 256

// A span is a run of the catalog, given by the sums before it and through it.
type span struct{ from, to bplusht.Sums }

func (s span) size() bplusht.Sums {
	return bplusht.Sums{
		Items: s.to.Items - s.from.Items, Bytes: s.to.Bytes - s.from.Bytes,
		Blocks: s.to.Blocks - s.from.Blocks, Small: s.to.Small - s.from.Small,
	}
}

func total(spans []span) (sum bplusht.Sums) {
	for _, s := range spans {
		sum = sum.Plus(s.size())
	}
	return sum
}

// A scope is what the names of a challenge stand for. Nothing is in it twice.
type scope struct {
	spans []span
	small []hht.File // small files that were named themselves
}

// A location is the prover's claim of where a name is.
type location struct {
	kind     byte
	place    hht.Place // inHuffman
	from, to uint64    // inCatalog: positions of entries; equal if the name matches nothing
}

const (
	inCatalog = iota
	// inHuffman spares a small file the walk through the catalog. That is what
	// makes a heavy file cheap to audit.
	inHuffman
	inLostNode
)

// resolve proves what each name stands for.
func (w *walk) resolve(names []string) (s scope, _ error) {
	if len(names) == 0 {
		return scope{spans: []span{{to: w.head.Catalog.Sums}}}, nil
	}
	names = slices.Compact(slices.SortedFunc(slices.Values(names), volume.CompareNames))
	outer := "" // the last name that is not under another
	for group := range slices.Chunk(names, namesPerPart) {
		locations, ends, leaves, err := w.locate(group)
		if err != nil {
			return s, err
		}
		for i, name := range group {
			found, err := w.resolveOne(name, locations[i], ends, leaves)
			if err != nil {
				return s, err
			}
			if outer == "" || !volume.Under(name, outer) {
				outer, s.spans, s.small = name, append(s.spans, found.spans...), append(s.small, found.small...)
			}
		}
	}
	return s, nil
}

// locate gets the prover's claims, and opens what it takes to check them: the
// leaves, and the entries on both sides of each end of a span.
func (w *walk) locate(names []string) (locations []location, ends bplusht.Opening, leaves hht.Opening, err error) {
	if locations, err = w.party.locate(names, w.shortcut); err != nil {
		return nil, ends, leaves, err
	}
	var positions []uint64
	var places []hht.Place
	for _, l := range locations {
		switch l.kind {
		case inHuffman:
			places = append(places, l.place)
		case inCatalog:
			positions = append(positions, max(l.from, 1)-1, l.from, max(l.to, 1)-1, l.to)
		}
	}
	if len(positions) > 0 {
		slices.Sort(positions)
		ends, err = w.party.tree(w.head.Catalog, scale(byItem).at(positions, 0))
	}
	if len(places) > 0 && err == nil {
		leaves, err = w.party.huffman(w.head.Small, places)
	}
	return locations, ends, leaves, err
}

func (w *walk) resolveOne(name string, l location, ends bplusht.Opening, leaves hht.Opening) (s scope, _ error) {
	lost := Damage{Name: name, Reason: LostIndex}
	switch {
	case l.kind == inLostNode || l.kind == inHuffman && leaves.Lost[l.place]:
		w.report.add(lost)
		return s, nil
	case l.kind == inHuffman && leaves.Leaves[l.place].Name == name:
		return scope{small: []hht.File{leaves.Leaves[l.place].File}}, nil
	case l.kind == inHuffman:
		return s, w.party.misplaced(name)
	}

	lo, hi := volume.KeyRange(name)
	from, fromLost, errFrom := w.boundary(ends, l.from, lo)
	to, toLost, errTo := w.boundary(ends, l.to, hi)
	switch err := cmp.Or(errFrom, errTo); {
	case err != nil:
		return s, fmt.Errorf("%w: %q is not where it says: %w", ErrFalseAnswer, name, err)
	case fromLost || toLost:
		w.report.add(lost)
	case l.from == l.to:
		w.report.unknown = append(w.report.unknown, name)
	default:
		// With a choice of two ways to each file, a prover could try scopes until
		// the sample missed what it has lost.
		if first := openedAt(ends, l.from); w.shortcut && first.Key == lo && first.Small > 0 {
			return s, fmt.Errorf("%w: the small file %q is not located in the Huffman tree", ErrFalseAnswer, name)
		}
		s.spans = []span{{from, to}}
	}
	return s, nil
}

// boundary checks that exactly the entries before position have keys below key,
// and returns their sums. lost says that an entry at the boundary is lost.
func (w *walk) boundary(ends bplusht.Opening, position uint64, key string) (sums bplusht.Sums, lost bool, _ error) {
	entries := w.head.Catalog.Items
	if position > entries {
		return sums, false, fmt.Errorf("the catalog has no entry %d", position)
	}
	if position > 0 {
		before := openedAt(ends, position-1)
		if before == nil {
			return sums, true, nil
		}
		if sums = before.Before.Plus(before.Sums()); before.Key >= key {
			return sums, false, fmt.Errorf("the boundary is before entry %d", position)
		}
	}
	if position < entries {
		after := openedAt(ends, position)
		if after == nil {
			return sums, true, nil
		}
		if after.Key < key {
			return sums, false, fmt.Errorf("the boundary is after entry %d", position)
		}
	}
	return sums, false, nil
}

func openedAt(o bplusht.Opening, position uint64) *bplusht.Opened {
	i, found := slices.BinarySearchFunc(o.Items, position, func(it bplusht.Opened, p uint64) int { return cmp.Compare(it.Before.Items, p) })
	if !found {
		return nil
	}
	return &o.Items[i]
}

func (l location) append(b []byte) []byte {
	switch b = append(b, l.kind); l.kind {
	case inCatalog:
		return wire.AppendUint(wire.AppendUint(b, l.from), l.to)
	case inHuffman:
		return wire.AppendUint(b, bits.Reverse64(uint64(l.place)))
	}
	return b
}

func readLocation(r *wire.Reader) location {
	l := location{kind: byte(r.UintMax(inLostNode))}
	switch l.kind {
	case inCatalog:
		l.from, l.to = r.Uint(), r.Uint()
	case inHuffman:
		l.place = hht.Place(bits.Reverse64(r.Uint()))
	}
	return l
}
