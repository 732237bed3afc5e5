package challenge

import (
	"bufio"
	"encoding/binary"
	"io"
	"maps"
	"math"
	"slices"

	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/wire"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
)

// A scale picks one of the ways to count positions in a tree.
type scale func(bplusht.Sums) uint64

func byItem(s bplusht.Sums) uint64  { return s.Items }
func byBlock(s bplusht.Sums) uint64 { return s.Blocks }
func bySmall(s bplusht.Sums) uint64 { return s.Small }

// within returns those of the sorted positions that are at least from and less than to.
func within(positions []uint64, from, to uint64) []uint64 {
	lo, _ := slices.BinarySearch(positions, from)
	hi, _ := slices.BinarySearch(positions[lo:], to)
	return positions[lo : lo+hi]
}

// at selects the sorted positions, in a tree whose first position is base.
func (by scale) at(positions []uint64, base uint64) bplusht.Selector {
	return func(before, run bplusht.Sums) bool {
		from := base + by(before)
		return len(within(positions, from, from+by(run))) > 0
	}
}

// between selects the items from position from up to position to.
func between(from, to uint64) bplusht.Selector {
	return func(before, run bplusht.Sums) bool { return before.Items < to && from < before.Items+run.Items }
}

// randomness is an endless stream that both sides derive alike.
type randomness struct{ stream io.Reader }

func newRandomness(d *digest.Domain, challenge digest.Hash, number uint64) randomness {
	return randomness{bufio.NewReader(d.Stream(wire.AppendUint(challenge[:], number)))}
}

func (r randomness) fill(b []byte) { _, _ = io.ReadFull(r.stream, b) } // never fails

// below returns a uniform number below n, by rejecting the uneven remainder.
func (r randomness) below(n uint64) uint64 {
	for {
		var b [8]byte
		r.fill(b[:])
		if v := binary.LittleEndian.Uint64(b[:]); v < math.MaxUint64-math.MaxUint64%n {
			return v % n
		}
	}
}

// distinct returns min(k, n) distinct numbers below n in ascending order, every
// such set being equally likely (Floyd's algorithm).
func (r randomness) distinct(k int, n uint64) []uint64 {
	chosen := map[uint64]bool{}
	for top := n - min(uint64(k), n); top < n; top++ {
		if v := r.below(top + 1); chosen[v] {
			chosen[top] = true
		} else {
			chosen[v] = true
		}
	}
	return slices.Sorted(maps.Keys(chosen))
}

func (r randomness) coefficient() (c bls.Coefficient) {
	for c == (bls.Coefficient{}) {
		r.fill(c[:])
	}
	return c
}

// draw returns k positions, uniform over the spans, counted in the whole volume.
func (r randomness) draw(k int, spans []span, by scale) []uint64 {
	positions := r.distinct(k, by(total(spans)))
	var passed uint64 // the size of the spans before spans[0]
	for i, p := range positions {
		for p >= passed+by(spans[0].size()) {
			passed, spans = passed+by(spans[0].size()), spans[1:]
		}
		positions[i] = by(spans[0].from) + p - passed
	}
	return positions
}
