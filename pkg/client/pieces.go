package client

import (
	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

// A cutBlock is a stored block as the servers get it: whole, or a piece for each.
type cutBlock struct {
	volume.Pieces
	parts  []bls.Block
	tagged bool
}

// cut leaves a small file, which has no tag, whole: every node has a copy.
func (s *session) cut(stored []byte, tagged bool) cutBlock {
	b, parts := cutBlock{tagged: tagged}, [][]byte{stored}
	if tagged && s.code != nil {
		parts = s.code.Cut(stored)
	}
	ids := make([]bls.ID, len(parts))
	for i, part := range parts {
		b.parts = append(b.parts, bls.NewBlock(part))
		ids[i] = b.parts[i].ID()
	}
	b.Pieces = volume.PiecesOf(ids...)
	return b
}

func (b cutBlock) partFor(piece int) bls.Block { return b.parts[piece%len(b.parts)] }

// uploads returns, by piece, what to send to the servers that lack their part, or nil if none does.
func (s *session) uploads(b cutBlock, lacks func(piece int) bool) (uploads []*pb.Block, _ error) {
	for piece := range s.servers {
		if lacks(piece) {
			uploads = append(uploads, make([]*pb.Block, piece+1-len(uploads))...)
			uploads[piece] = &pb.Block{Data: b.partFor(piece).Bytes()}
		}
	}
	if uploads == nil || !b.tagged {
		return uploads, nil
	}
	var tags []byte
	for _, part := range b.parts {
		tag, err := s.secret(volume.EpochOf(part.Bytes())).Tag(part)
		if err != nil {
			return nil, err
		}
		tags = append(tags, tag[:]...)
	}
	for piece, upload := range uploads {
		if size := len(bls.Tag{}); upload != nil {
			if upload.Tag = tags[piece*size:][:size]; len(b.parts) > 1 {
				upload.AllTags = tags // for when another node's piece is rebuilt
			}
		}
	}
	return uploads, nil
}
