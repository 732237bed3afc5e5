package hht

import (
	"errors"
	"fmt"
	"slices"
	"sort"

	"github.com/holdfast-pdp/holdfast/internal/wire"
)

// ErrProof means that a proof is malformed, false, or for other places.
var ErrProof = errors.New("the Huffman tree proof does not hold")

// An Opening is what a proof shows. A place that is in neither field holds no file.
type Opening struct {
	Leaves map[Place]Leaf
	// Lost has the places that lead into a page that the prover has lost.
	Lost map[Place]bool
}

func newOpening() Opening { return Opening{map[Place]Leaf{}, map[Place]bool{}} }

func (o Opening) addLeaf(f File, place Place, depth int) {
	if f.Name != "" {
		o.Leaves[place] = Leaf{f, place, depth}
	}
}

func (o Opening) addLost(places []Place) {
	for _, p := range places {
		o.Lost[p] = true
	}
}

// fork divides sorted places, alike above depth, by their turn there.
func fork(places []Place, depth int) [2][]Place {
	i := sort.Search(len(places), func(i int) bool { return places[i].turn(depth) == 1 })
	return [2][]Place{places[:i], places[i:]}
}

// Prove returns one proof for the leaves that places lead to, and what Check will
// find in it. Pages that src has lost are declared so in the proof.
func Prove(src Source, root Root, places []Place) ([]byte, Opening, error) {
	p := prover{src: src, Opening: newOpening()}
	var err error
	if root.Leaves > 0 {
		err = p.node(&node{Root: root}, 0, 0, slices.Sorted(slices.Values(places)))
	}
	return p.proof, p.Opening, err
}

type prover struct {
	src   Source
	proof []byte
	Opening
}

func (p *prover) node(n *node, at Place, depth int, places []Place) error {
	if len(places) == 0 {
		p.proof = n.summary().append(append(p.proof, markSkipped))
		return nil
	}
	switch err := n.load(p.src); {
	case errors.Is(err, ErrLost):
		p.proof = n.append(append(p.proof, markLost))
		p.addLost(places)
		return nil
	case err != nil:
		return err
	case n.file != nil:
		p.proof = n.file.append(append(p.proof, markLeaf))
		p.addLeaf(*n.file, at, depth)
		return nil
	}
	p.proof = append(p.proof, markPair)
	for turn, below := range fork(places, depth) {
		if err := p.node(n.children[turn], at.child(depth, turn), depth+1, below); err != nil {
			return err
		}
	}
	return nil
}

// Check checks that proof opens the tree under root along places and nowhere
// else. If it does not, the error wraps ErrProof.
func Check(proof []byte, root Root, places []Place) (Opening, error) {
	c := checker{in: wire.NewReader(proof), Opening: newOpening()}
	var got Root
	if root.Leaves > 0 {
		got = c.node(0, 0, slices.Sorted(slices.Values(places)))
	}
	if err := c.in.Close(); err != nil {
		return Opening{}, fmt.Errorf("%w: %w", ErrProof, err)
	}
	if got != root {
		return Opening{}, fmt.Errorf("%w: it leads to the root %x, not %x", ErrProof, got.Hash[:8], root.Hash[:8])
	}
	return c.Opening, nil
}

type checker struct {
	in *wire.Reader
	Opening
}

func (c *checker) node(at Place, depth int, places []Place) Root {
	switch mark := c.in.Byte(); {
	case (mark == markSkipped) != (len(places) == 0):
		c.in.Fail("it opens other places than the chosen ones")
	case mark == markSkipped || mark == markLost:
		c.addLost(places)
		return readSummary(c.in)
	case mark == markLeaf:
		f := readFile(c.in)
		c.addLeaf(f, at, depth)
		return newLeaf(f).summary()
	case mark == markPair && depth < maxDepth:
		below := fork(places, depth)
		left := c.node(at, depth+1, below[0])
		right := c.node(at.child(depth, 1), depth+1, below[1])
		return newPair(&node{Root: left}, &node{Root: right}).summary()
	default:
		c.in.Fail("unexpected mark %d", mark)
	}
	return Root{}
}
