package css

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

const tagSize = len(bls.Tag{})

// A tagList says what the tags of all pieces of a block must look like on this server. The zero
// value is for a volume that needs none.
type tagList struct{ pieces, own int }

func (s *Server) tagListOf(v store.Volume) (tagList, error) {
	placement, _ := v.Placement() // if it is corrupt, no leaf gets in
	if s.cluster == nil || placement.Record == nil || placement.Piece == store.Gone {
		return tagList{}, nil
	}
	shards, err := s.cluster.ShardsOf(placement)
	if err != nil {
		return tagList{}, err
	}
	return tagList{pieces: shards.Total(), own: placement.Piece}, nil
}

// admit returns what to store of the list that came with a block: nothing, unless a rebuild can
// need it. It checks all that can be checked without the other pieces. The rest is for the node
// that rebuilds one, which has them.
func (l tagList) admit(b store.Block) ([]byte, error) {
	if l.pieces == 0 || b.Tag == (bls.Tag{}) || len(b.AllTags) == 0 {
		return nil, nil
	}
	if len(b.AllTags) != l.pieces*tagSize {
		return nil, fmt.Errorf("all_tags has %d bytes, and the %d pieces of this volume take %d", len(b.AllTags), l.pieces, l.pieces*tagSize)
	}
	if !bytes.Equal(b.AllTags[l.own*tagSize:][:tagSize], b.Tag[:]) {
		return nil, errors.New("all_tags does not have the piece's own tag in its place")
	}
	for tag := range slices.Chunk(b.AllTags, tagSize) {
		if err := bls.Tag(tag).CheckEncoding(); err != nil {
			return nil, fmt.Errorf("all_tags: %w", err)
		}
	}
	return b.AllTags, nil
}
