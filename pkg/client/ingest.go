package client

import (
	"context"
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
	piecesPerBatch = 512
	// maxRecent bounds the memory of sent blocks. It need only span the time until
	// the server has indexed them.
	maxRecent = 1 << 15
)

// An ingest turns content into stored blocks. One goroutine reads and adds pieces;
// many encrypt, hash, ask the server what it lacks, and tag that; and one uploads
// and builds the trees, in the order of reading.
type ingest struct {
	*session
	params volume.Params
	sealer *seal.Sealer
	// survey only works out the ids and the trees, and keeps the nodes here.
	survey  map[digest.Hash][]byte
	buffers sync.Pool
	add     func(*piece, int) error
	recent  [2]map[sentBlock]bool
}

type sentBlock struct {
	id     bls.ID
	tagged bool
}

// A piece is a block to store, or only a step to take in its turn.
type piece struct {
	buffer []byte // seal.Headroom, then the content; nil for a step
	pooled *[]byte
	tagged bool
	// held is the block that the last version has in this place, if any.
	held bls.ID
	// then runs once the block, and all before it, are on their way to the server.
	then func(bls.ID) error

	block  bls.Block
	upload *pb.Block // nil if the server has it
}

func (s *session) newIngest(params volume.Params) *ingest {
	in := &ingest{session: s, params: params, sealer: s.sealer(params, s.epoch()), recent: [2]map[sentBlock]bool{{}}}
	in.buffers.New = func() any { return new(make([]byte, params.StoredBlockSize())) }
	return in
}

// run calls read, which adds pieces, and returns when all have had their turn.
func (in *ingest) run(read func() error) error {
	if err := in.sendPowers(in.params); err != nil {
		return err
	}
	return pipeline.Pipeline[*piece]{
		MaxBytes: bytesPerBatch, MaxItems: piecesPerBatch, Work: in.prepare, Finish: in.deliver,
	}.Run(in.ctx, func(add func(*piece, int) error) error {
		in.add = add
		return read()
	})
}

// step has do run in its turn, on the goroutine that builds the trees.
func (in *ingest) step(do func() error) error {
	return in.add(&piece{then: func(bls.ID) error { return do() }}, 0)
}

func (in *ingest) prepare(ctx context.Context, pieces []*piece) error {
	var unknown []*piece
	req := &pb.FindMissingRequest{Volume: in.ref}
	for _, p := range pieces {
		if p.buffer == nil {
			continue
		}
		p.block = bls.NewBlock(in.sealer.Seal(p.buffer))
		if id := p.block.ID(); id != p.held && in.survey == nil {
			unknown, req.Blocks = append(unknown, p), append(req.Blocks, &pb.BlockQuery{Id: id[:], Tagged: p.tagged})
		}
	}
	if len(unknown) == 0 {
		return nil
	}
	resp, err := in.client.css.FindMissing(ctx, req)
	if err != nil {
		return err
	}
	for i, p := range unknown {
		if i < len(resp.GetMissing()) && !resp.GetMissing()[i] {
			continue
		}
		if p.upload = (&pb.Block{Data: p.block.Bytes()}); p.tagged {
			tag, err := in.secret(volume.EpochOf(p.block.Bytes())).Tag(p.block)
			if err != nil {
				return err
			}
			p.upload.Tag = tag[:]
		}
	}
	return nil
}

func (in *ingest) deliver(pieces []*piece) error {
	for _, p := range pieces {
		if p.upload != nil && in.firstTime(sentBlock{p.block.ID(), p.tagged}) {
			if err := in.upload.block(p.upload); err != nil {
				return err
			}
		}
		if err := p.then(p.block.ID()); err != nil {
			return err
		}
	}
	if err := in.upload.send(); err != nil {
		return err
	}
	for _, p := range pieces {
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
