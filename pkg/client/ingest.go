package client

import (
	"context"
	"slices"
	"sync"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/pipeline"
	"github.com/holdfast-pdp/holdfast/internal/seal"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

const (
	// A batch costs one call to the server, which is worth a few megabytes.
	bytesPerBatch  = 3 << 20
	chunksPerBatch = 512
	// maxRecent bounds the memory of sent blocks. It need only span the time until
	// the server has indexed them.
	maxRecent = 1 << 15
)

// An ingest turns content into stored blocks. One goroutine reads and adds chunks;
// many encrypt, hash, ask the server what it lacks, and tag that; and one uploads
// and builds the trees, in the order of reading.
type ingest struct {
	*session
	params volume.Params
	// keyEpoch is that of the key that sealer uses.
	keyEpoch uint32
	sealer   *seal.Sealer
	// survey only works out the ids and the trees, and keeps the nodes here.
	survey  map[digest.Hash][]byte
	buffers sync.Pool
	add     func(*chunk, int) error
	recent  [2]map[sentBlock]bool
}

type sentBlock struct {
	id     bls.ID // of the first piece
	tagged bool
}

// A chunk is a block to store, or only a step to take in its turn.
type chunk struct {
	buffer []byte // seal.Headroom, then the content; nil for a step
	pooled *[]byte
	tagged bool
	// held is the block that the last version has in this place, if any.
	held volume.Pieces
	// then runs once the block, and all before it, are on their way to the server.
	then func(volume.Pieces) error

	block   cutBlock
	uploads []*pb.Block // nil if the servers have it
}

func (s *session) newIngest(params volume.Params) *ingest {
	return s.newIngestUnder(params, s.epoch())
}

func (s *session) newIngestUnder(params volume.Params, epoch uint32) *ingest {
	in := &ingest{session: s, params: params, keyEpoch: epoch, sealer: s.sealer(params, epoch), recent: [2]map[sentBlock]bool{{}}}
	in.buffers.New = func() any { return new(make([]byte, params.BlockSize+seal.Overhead)) }
	return in
}

// run calls read, which adds chunks, and returns when all have had their turn.
func (in *ingest) run(read func() error) error {
	if err := in.sendPowers(in.params); err != nil {
		return err
	}
	return pipeline.Pipeline[*chunk]{
		MaxBytes: bytesPerBatch, MaxItems: chunksPerBatch, Work: in.prepare, Finish: in.deliver,
	}.Run(in.ctx, func(add func(*chunk, int) error) error {
		in.add = add
		return read()
	})
}

// step has do run in its turn, on the goroutine that builds the trees.
func (in *ingest) step(do func() error) error {
	return in.add(&chunk{then: func(volume.Pieces) error { return do() }}, 0)
}

func (in *ingest) prepare(_ context.Context, chunks []*chunk) error {
	var unknown []*chunk
	for _, p := range chunks {
		if p.buffer == nil {
			continue
		}
		if p.block = in.cut(in.sealer.Seal(p.buffer), p.tagged); p.block.Pieces != p.held && in.survey == nil {
			unknown = append(unknown, p)
		}
	}
	if len(unknown) == 0 {
		return nil
	}
	missing := make([][]bool, len(in.servers))
	err := in.each(in.upload.need(), func(l *server) error {
		req := &pb.FindMissingRequest{Volume: in.ref}
		for _, p := range unknown {
			id := p.block.partFor(l.piece).ID()
			req.Blocks = append(req.Blocks, &pb.BlockQuery{Id: id[:], Tagged: p.tagged})
		}
		resp, err := l.css.FindMissing(l.ctx, req)
		if err == nil { // what it leaves unanswered is missing
			missing[l.piece] = append(resp.GetMissing(), slices.Repeat([]bool{true}, len(unknown))...)
		}
		return err
	})
	if err != nil {
		return err
	}
	blocks := make([]cutBlock, len(unknown))
	for i, p := range unknown {
		blocks[i] = p.block
	}
	uploads, err := in.uploads(blocks, func(i, piece int) bool { return missing[piece] != nil && missing[piece][i] })
	for i := range uploads {
		unknown[i].uploads = uploads[i]
	}
	return err
}

func (in *ingest) deliver(chunks []*chunk) error {
	for _, p := range chunks {
		if p.uploads != nil && in.firstTime(sentBlock{p.block.At(0), p.tagged}) {
			if err := in.upload.blocks(p.uploads); err != nil {
				return err
			}
		}
		if err := p.then(p.block.Pieces); err != nil {
			return err
		}
	}
	if err := in.upload.send(); err != nil {
		return err
	}
	for _, p := range chunks {
		if p.pooled != nil {
			in.buffers.Put(p.pooled)
		}
	}
	return nil
}

// node takes a new node of a file's tree.
func (in *ingest) node(hash digest.Hash, node []byte) error {
	if in.survey == nil {
		return in.upload.node(hash, node)
	}
	in.survey[hash] = node
	return nil
}

// Node reads one back.
func (in *ingest) Node(hash digest.Hash) ([]byte, error) {
	if in.survey != nil {
		return in.survey[hash], nil
	}
	return in.nodes.Node(hash)
}

// firstTime catches the repeats that are too close for the server to know of.
func (in *ingest) firstTime(b sentBlock) bool {
	if in.recent[0][b] || in.recent[1][b] {
		return false
	}
	if len(in.recent[0]) == maxRecent {
		in.recent = [2]map[sentBlock]bool{{}, in.recent[0]}
	}
	in.recent[0][b] = true
	return true
}
