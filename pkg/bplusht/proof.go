package bplusht

import (
	"errors"
	"fmt"

	"github.com/holdfast-pdp/holdfast/internal/wire"
)

// ErrProof means that a proof is malformed, false, or for other items.
var ErrProof = errors.New("the tree proof does not hold")

// A Selector says whether a run of items contains a wanted one, given the sums
// of the items before the run and of the run itself.
type Selector func(before, run Sums) bool

// An Opening is what a proof shows. Each selected item is in Items or in a run
// of Lost.
type Opening struct {
	Items []Opened
	Lost  []Run
}

// Opened is an item with the sums of all items before it.
type Opened struct {
	Before Sums
	Item
}

// A Run is a run of items that is known only by its sums.
type Run struct{ Before, Sums Sums }

const (
	markSkipped = iota
	markOpened
	markLost
)

// Prove returns one proof for all selected items, and what Check will find in
// it. Nodes that src has lost are declared so in the proof.
func Prove(src Source, root Root, want Selector) ([]byte, Opening, error) {
	if root.Height == 0 {
		return nil, Opening{}, nil
	}
	p := prover{src: src, want: want}
	err := p.entry(&entry{summary: root.summary()}, root.Height, Sums{})
	return p.proof, p.Opening, err
}

type prover struct {
	src   Source
	want  Selector
	proof []byte
	Opening
}

func (p *prover) entry(e *entry, height int, before Sums) error {
	if !p.want(before, e.Sums) {
		p.proof = e.append(append(p.proof, markSkipped))
		return nil
	}
	if height == 0 {
		p.proof = e.item().append(append(p.proof, markOpened))
		p.Items = append(p.Items, Opened{before, e.item()})
		return nil
	}
	n, err := fetch(p.src, e.subtree(height))
	if _, lost := errors.AsType[*LostError](err); lost {
		p.proof = e.append(append(p.proof, markLost))
		p.Lost = append(p.Lost, Run{before, e.Sums})
		return nil
	} else if err != nil {
		return err
	}
	keys := n.keysHash()
	p.proof = wire.AppendUint(append(p.proof, markOpened), uint64(len(n.entries)))
	p.proof = append(wire.AppendBool(p.proof, keys != nil), keys...)
	return p.span(n, 0, len(n.entries), before)
}

func (p *prover) span(n *node, lo, hi int, before Sums) error {
	if hi-lo == 1 {
		return p.entry(&n.entries[lo], n.height-1, before)
	}
	if sum := n.span(lo, hi); !p.want(before, sum.Sums) {
		p.proof = sum.append(append(p.proof, markSkipped))
		return nil
	}
	p.proof = append(p.proof, markOpened)
	mid := half(lo, hi)
	if err := p.span(n, lo, mid, before); err != nil {
		return err
	}
	return p.span(n, mid, hi, before.Plus(n.span(lo, mid).Sums))
}

// Check checks that proof opens the tree under root at the selected items and
// nowhere else. If it does not, the error wraps ErrProof.
func Check(proof []byte, root Root, want Selector) (Opening, error) {
	c := checker{in: wire.NewReader(proof), want: want}
	var got summary
	if root.Height > 0 {
		got = c.span(1, root.Height, Sums{})
	}
	if err := c.in.Close(); err != nil {
		return Opening{}, fmt.Errorf("%w: %w", ErrProof, err)
	}
	if got != root.summary() {
		return Opening{}, fmt.Errorf("%w: it leads to the root %x, not %x", ErrProof, got.hash[:8], root.Hash[:8])
	}
	return c.Opening, nil
}

type checker struct {
	in     *wire.Reader
	want   Selector
	hasher hasher
	Opening
}

// span reads n neighbouring entries of the given height. The sums that it shows
// to the selector are only claims until the root has matched.
func (c *checker) span(n, height int, before Sums) (sum summary) {
	mark := c.in.Byte()
	switch {
	case c.in.Err() != nil:
		return sum
	case mark == markSkipped:
		sum = readSummary(c.in)
	case mark == markOpened && n > 1:
		left := c.span(half(0, n), height, before)
		sum = c.hasher.pair(left, c.span(n-half(0, n), height, before.Plus(left.Sums)))
	case mark == markOpened && height > 0:
		sum = c.node(height, before)
	case mark == markOpened:
		it := readItem(c.in)
		sum, c.Items = c.hasher.item(it), append(c.Items, Opened{before, it})
	case mark == markLost && n == 1 && height > 0:
		sum = readSummary(c.in)
		c.Lost = append(c.Lost, Run{before, sum.Sums})
	default:
		c.in.Fail("unexpected mark %d", mark)
	}
	switch wanted := c.want(before, sum.Sums); {
	case wanted && mark == markSkipped:
		c.in.Fail("a selected item is left out")
	case !wanted && mark != markSkipped:
		c.in.Fail("it opens what was not selected")
	}
	return sum
}

func (c *checker) node(height int, before Sums) summary {
	n := c.in.Count(MaxOrder)
	if n == 0 {
		c.in.Fail("an empty node")
	}
	var keys []byte
	if c.in.Bool() {
		keys = c.in.Take(len(Hash{}))
	}
	return c.hasher.node(height, n, c.span(n, height-1, before), keys)
}
