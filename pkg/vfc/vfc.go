// Package vfc decides when and how to reshape a Huffman hash tree, so that the files
// which are asked for most keep the shortest proofs ("verification frequency change").
//
// Each file has a built weight, which the tree was shaped by, and a current one, from
// the priority that the user gave it and its recent count. From time to time a
// [Tracker] compares the two, file by file:
//
//   - Local update: a file that has entered the 16 heaviest swaps places with the
//     lightest of the 16 built heaviest that has left them.
//   - Global update: the tree is built anew when the Euclidean distance between the
//     two sets of weights, each scaled to a sum of one, passes 0.02.
//
// The server counts and proposes. It can only ever influence weights: the tenant makes
// the new tree from leaves that it has checked.
package vfc

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"maps"
	"math"
	"slices"

	"github.com/holdfast-pdp/holdfast/internal/wire"
	"github.com/holdfast-pdp/holdfast/pkg/hht"
)

const (
	topSize   = 16
	threshold = 0.02
	// countWeight is how much one access outweighs the weight of one that every file
	// has, which keeps a place for files that nobody has asked for yet.
	countWeight = 8

	// MaxPriority bounds a priority.
	MaxPriority = 1_000_000
)

// Weight returns a file's current weight. A priority of n counts like n recent accesses.
func Weight(priority, count uint64) uint64 {
	return min(1+countWeight*(min(priority, MaxPriority)+min(count, maxCount)), hht.MaxWeight)
}

// Swap exchanges the files at two places. The weights stay where they are, so a
// Huffman tree remains one. After an error the tree must be dropped.
func Swap(tree *hht.Tree, a, b hht.Place) error {
	first, errFirst := tree.At(a)
	second, errSecond := tree.At(b)
	if err := cmp.Or(errFirst, errSecond); err != nil {
		return err
	}
	first.Weight, second.Weight = second.Weight, first.Weight
	return errors.Join(tree.Set(a, second.File), tree.Set(b, first.File))
}

// A Tracker counts the accesses to one tree's files, and proposes updates. The zero
// value is ready for use. It is not safe for concurrent use.
type Tracker struct {
	Counts Counts

	unreviewed uint64
	rebuild    bool
	swaps      map[string]string // hot file → the one that has cooled
}

// Record counts an access by name to one of the tree's files, and reports whether
// it is time to call Review. That limits the rate of updates. A review reads every
// leaf, and an access says less the more there have been, so the pause grows with both.
func (t *Tracker) Record(name string, files uint64) (due bool) {
	t.Counts.add(name, files)
	t.unreviewed++
	return t.unreviewed >= max(16, files/256, t.Counts.total/32)
}

// A ranked is a file with one of its two weights.
type ranked struct {
	hht.Leaf
	weight uint64
}

// A top keeps the heaviest files, in descending order. Of equals, it prefers those
// that are near the root already.
type top []ranked

func (t *top) offer(leaf *hht.Leaf, weight uint64) {
	at := len(*t)
	for at > 0 && cmp.Or(cmp.Compare(weight, (*t)[at-1].weight), cmp.Compare((*t)[at-1].Depth, leaf.Depth)) > 0 {
		at--
	}
	if at < topSize {
		*t = slices.Insert((*t)[:min(len(*t), topSize-1)], at, ranked{*leaf, weight})
	}
}

func (t top) without(other top) top {
	return slices.DeleteFunc(slices.Clone(t), func(r ranked) bool {
		return slices.ContainsFunc(other, func(o ranked) bool { return o.Place == r.Place })
	})
}

// Review compares the built weights of all leaves with the current ones, and replaces
// the proposals.
func (t *Tracker) Review(leaves iter.Seq2[hht.Leaf, error]) error {
	t.unreviewed, t.rebuild, t.swaps = 0, false, map[string]string{}
	var built, current top
	// |c/C − b/B|² = Σc²/C² − 2Σcb/CB + Σb²/B², which takes one pass.
	var sumB, sumC, sumBB, sumCC, sumCB float64
	for leaf, err := range leaves {
		if err != nil {
			return err
		}
		weight := Weight(leaf.Priority, t.Counts.Of(leaf.Name))
		built.offer(&leaf, leaf.Weight)
		current.offer(&leaf, weight)
		b, c := float64(leaf.Weight), float64(weight)
		sumB, sumC, sumBB, sumCC, sumCB = sumB+b, sumC+c, sumBB+b*b, sumCC+c*c, sumCB+c*b
	}
	t.rebuild = math.Sqrt(sumCC/(sumC*sumC)-2*sumCB/(sumC*sumB)+sumBB/(sumB*sumB)) > threshold

	cooled := built.without(current)
	for _, hot := range current.without(built) {
		for i, cold := range slices.Backward(cooled) {
			if cold.Depth < hot.Depth && hot.weight > Weight(cold.Priority, t.Counts.Of(cold.Name)) {
				t.swaps[hot.Name], cooled = cold.Name, slices.Delete(cooled, i, i+1)
				break
			}
		}
	}
	return nil
}

// WantsRebuild reports whether a global update is proposed.
func (t *Tracker) WantsRebuild() bool { return t.rebuild }

// SwapFor returns the file that name should swap places with, if any.
func (t *Tracker) SwapFor(name string) (cold string, ok bool) {
	cold, ok = t.swaps[name]
	return cold, ok
}

// Swapped withdraws the proposal for name.
func (t *Tracker) Swapped(name string) { delete(t.swaps, name) }

// Rebuilt withdraws all proposals.
func (t *Tracker) Rebuilt() { t.rebuild, t.swaps = false, nil }

// AppendBinary appends 'T', 1, the accesses since the last review, the proposals and
// the counts. It never fails.
func (t *Tracker) AppendBinary(b []byte) ([]byte, error) {
	b = wire.AppendBool(wire.AppendUint(append(b, 'T', 1), t.unreviewed), t.rebuild)
	b = wire.AppendUint(b, uint64(len(t.swaps)))
	for _, hot := range slices.Sorted(maps.Keys(t.swaps)) {
		b = wire.AppendBytes(wire.AppendBytes(b, hot), t.swaps[hot])
	}
	return t.Counts.AppendBinary(b)
}

// UnmarshalBinary decodes what AppendBinary wrote.
func (t *Tracker) UnmarshalBinary(b []byte) error {
	r := wire.NewReader(b)
	r.Format('T', 1)
	*t = Tracker{unreviewed: r.Uint(), rebuild: r.Bool(), swaps: map[string]string{}}
	for range r.Count(topSize) {
		hot, cold := r.Bytes(hht.MaxNameSize), r.Bytes(hht.MaxNameSize)
		t.swaps[string(hot)] = string(cold)
	}
	if err := r.Err(); err != nil {
		return fmt.Errorf("tracker: %w", err)
	}
	return t.Counts.UnmarshalBinary(r.Rest())
}
