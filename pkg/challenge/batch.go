package challenge

import (
	"bytes"

	"github.com/holdfast-pdp/holdfast/internal/parallel"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
	"github.com/holdfast-pdp/holdfast/pkg/hht"
)

// smallAhead bounds the bytes of small files that are read before their turn.
const smallAhead = 4 << 20

// A batchSource is a Source that reads many blocks at once, as one across a network must.
type batchSource interface {
	// ReadBlocks calls use once for each id. Calls may overlap, and the bytes last only as
	// long as the call.
	ReadBlocks(ids []bls.ID, use func(i int, data []byte, tag bls.Tag)) error
}

// withBlocks reads blocks, and calls use with those that are intact. Calls overlap.
func (p *prover) withBlocks(ids []bls.ID, use func(i int, b bls.Block, tag bls.Tag)) error {
	batch, ok := p.src.(batchSource)
	if !ok {
		return parallel.Try(len(ids), func(i int) error {
			return p.withBlock(ids[i], func(b bls.Block, tag bls.Tag) { use(i, b, tag) })
		})
	}
	return batch.ReadBlocks(ids, func(i int, data []byte, tag bls.Tag) {
		if b := bls.NewBlock(data); len(data) > 0 && b.ID() == ids[i] {
			use(i, b, tag)
		}
	})
}

// A smallQueue is the small files whose contents the answer goes on with.
type smallQueue struct {
	files []hht.File
	read  [][]byte // of the first files; nil for a lost one
}

func (p *prover) expect(places []hht.Place, opening hht.Opening) {
	p.queue = smallQueue{}
	for _, place := range places {
		if leaf, ok := opening.Leaves[place]; ok {
			p.queue.files = append(p.queue.files, leaf.File)
		}
	}
}

// smallContent returns a small file's block, or nil if it is lost.
func (p *prover) smallContent(id bls.ID) ([]byte, error) {
	q := &p.queue
	if len(q.files) == 0 || q.files[0].Block != id {
		*q = smallQueue{files: []hht.File{{Block: id}}}
	}
	if len(q.read) == 0 {
		var ids []bls.ID
		for size := uint64(0); len(ids) < len(q.files) && size < smallAhead; {
			f := q.files[len(ids)]
			ids, size = append(ids, f.Block), size+f.Size
		}
		read := make([][]byte, len(ids))
		if err := p.withBlocks(ids, func(i int, b bls.Block, _ bls.Tag) { read[i] = bytes.Clone(b.Bytes()) }); err != nil {
			return nil, err
		}
		q.read = read
	}
	content := q.read[0]
	q.files, q.read = q.files[1:], q.read[1:]
	return content, nil
}
