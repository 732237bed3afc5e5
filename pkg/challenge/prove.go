package challenge

import (
	"fmt"
	"io"
	"sync"

	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/internal/wire"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
	"github.com/holdfast-pdp/holdfast/pkg/hht"
)

// A Source is what a prover holds of one volume. It must read from its storage,
// not from a cache. What it returns is checked, and declared lost if it is wrong.
// An error means that it could not look, and ends the answer.
type Source interface {
	// Node returns a node of any tree, or nil if there is none.
	Node(hash [32]byte) ([]byte, error)
	// Block returns a block, in buffer if that has room, or no bytes if there is
	// none. A small file has a zero tag. Calls may overlap.
	Block(id bls.ID, buffer []byte) ([]byte, bls.Tag, error)
	// Powers returns the powers of the tenant's key of an epoch.
	Powers(epoch uint32) (*bls.Powers, error)
}

// Prove writes the answer to c for the volume under the signed head. Lost data is
// no error: the answer names it, and proves the rest.
func Prove(w io.Writer, c Challenge, head []byte, src Source) error {
	parsed, err := volume.ParseHead(head)
	if err != nil {
		return err
	}
	p := &prover{out: w, src: src, head: parsed}
	return (&walk{party: p, head: parsed, progress: func(*Report) {}}).run(c)
}

type prover struct {
	out  io.Writer
	src  Source
	head *volume.SignedHead

	queue smallQueue
}

func (p *prover) write(part []byte) error {
	if len(part) > maxPartSize { // the verifier would call that false
		return fmt.Errorf("%w: a tree is far taller than its size calls for", ErrBadVolume)
	}
	if _, err := p.out.Write(wire.AppendUint(nil, uint64(len(part)))); err != nil {
		return err
	}
	_, err := p.out.Write(part)
	return err
}

func (p *prover) locate(names []string, shortcut bool) ([]location, error) {
	index := volume.OpenIndex(p.src, &p.head.Head)
	locations := make([]location, len(names))
	var part []byte
	for i, name := range names {
		l := &locations[i]
		e, err := index.Lookup(name)
		if shortcut && e != nil && e.Kind == volume.Small {
			*l = location{kind: inHuffman, place: e.Place}
		} else if err == nil {
			l.from, l.to, err = index.Positions(volume.KeyRange(name))
		}
		if volume.IsLost(err) {
			*l = location{kind: inLostNode}
		} else if err != nil {
			return nil, err
		}
		part = l.append(part)
	}
	return locations, p.write(part)
}

// misplaced ends the answer with an error, so that the prover never puts its
// name to a claim that the tenant's own catalog made false.
func (p *prover) misplaced(name string) error {
	return fmt.Errorf("%w: the catalog and the Huffman tree disagree on %q", ErrBadVolume, name)
}

func (p *prover) tree(root bplusht.Root, want bplusht.Selector) (bplusht.Opening, error) {
	proof, opening, err := bplusht.Prove(p.src, root, want)
	if err != nil {
		return opening, err
	}
	return opening, p.write(proof)
}

func (p *prover) huffman(root hht.Root, places []hht.Place) (hht.Opening, error) {
	proof, opening, err := hht.Prove(p.src, root, places)
	if err != nil {
		return opening, err
	}
	p.expect(places, opening)
	return opening, p.write(proof)
}

var buffers = sync.Pool{New: func() any { return new([]byte) }}

// withBlock reads a block and, if it is intact, calls use with it.
func (p *prover) withBlock(id bls.ID, use func(bls.Block, bls.Tag)) error {
	buffer := buffers.Get().(*[]byte)
	defer buffers.Put(buffer)
	data, tag, err := p.src.Block(id, *buffer)
	if len(data) > 0 && err == nil {
		*buffer = data
		if b := bls.NewBlock(data); b.ID() == id {
			use(b, tag)
		}
	}
	return err
}

func (p *prover) content(id bls.ID) (Reason, error) {
	part, err := p.smallContent(id)
	if err != nil {
		return "", err
	}
	if part == nil {
		return Lost, p.write(nil)
	}
	return "", p.write(part)
}

func (p *prover) blocks(epoch uint32, terms []bls.Term, z bls.Point) (lost []uint64, proved bool, _ error) {
	powers, err := p.src.Powers(epoch)
	if err != nil {
		return nil, false, err
	}
	var sum bls.Aggregate
	held, ids := make([]bool, len(terms)), make([]bls.ID, len(terms))
	for i := range terms {
		ids[i] = terms[i].ID
	}
	err = p.withBlocks(ids, func(i int, b bls.Block, tag bls.Tag) { held[i] = sum.Add(b, tag, terms[i].Coefficient) == nil })
	if err != nil {
		return nil, false, err
	}
	for i := range held {
		if !held[i] {
			lost = append(lost, uint64(i))
		}
	}
	part := appendList(nil, lost)
	if len(lost) < len(terms) {
		proof, err := sum.Prove(powers, z)
		if err != nil {
			return nil, false, err
		}
		part = append(part, proof[:]...)
	}
	return lost, true, p.write(part)
}
