package node

import (
	"slices"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/erasure"
	"github.com/holdfast-pdp/holdfast/internal/parallel"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

// A rebuilding is a piece on its way back.
type rebuilding struct {
	*erasure.Want
	epoch uint32 // zero for a small file
	// allTags are the tags of all pieces, as each holder has them.
	allTags [][]byte
	// pieces and tags are those that have been checked, by holder.
	pieces []bls.Block
	tags   []bls.Tag
	block  store.Block
}

// rebuild returns those of the node's pieces of leaves that it lacks and could get back,
// with their tags checked. It notes the others as lost.
func (m *mend) rebuild(leaves []volume.Leaf) (blocks []store.Block, _ error) {
	wanted, err := m.lacking(leaves)
	if err != nil {
		return nil, err
	}
	m.gather(wanted)
	parallel.For(len(wanted), func(i int) { m.solve(wanted[i]) })
	byEpoch := map[uint32][]*rebuilding{}
	for _, r := range wanted {
		if m.lost[r.IDAt(m.piece)] = true; r.block.Bytes() != nil {
			byEpoch[r.epoch] = append(byEpoch[r.epoch], r)
		}
	}
	for epoch, solved := range byEpoch {
		if epoch > 0 {
			if solved, err = m.tag(epoch, solved); err != nil {
				return nil, err
			}
		}
		for _, r := range solved {
			delete(m.lost, r.block.ID())
			blocks = append(blocks, r.block)
		}
	}
	return blocks, m.ctx.Err()
}

// lacking reads the node's pieces, and returns those that are missing or damaged.
func (m *mend) lacking(leaves []volume.Leaf) (wanted []*rebuilding, _ error) {
	listed := map[volume.Pieces]bool{}
	for _, leaf := range leaves {
		if !listed[leaf.Pieces] {
			wanted = append(wanted, &rebuilding{Want: erasure.NewWant(leaf.Pieces, len(m.peers)), epoch: leaf.Epoch, allTags: make([][]byte, len(m.peers))})
		}
		listed[leaf.Pieces] = true
	}
	ids := make([]bls.ID, len(wanted))
	for i, r := range wanted {
		ids[i] = r.IDAt(m.piece)
	}
	err := m.ClaimBlocks(m.ctx, ids, func(i int, data []byte, tag bls.Tag) {
		if len(data) > 0 && bls.NewBlock(data).ID() == ids[i] && (wanted[i].epoch == 0 || tag != bls.Tag{}) {
			wanted[i] = nil
		} else {
			wanted[i].allTags[m.piece], _ = m.AllTags(ids[i]) // the other nodes have them too
		}
	})
	return slices.DeleteFunc(wanted, func(r *rebuilding) bool { return r == nil }), err
}

// fetch gets one holder's pieces of some blocks, and its tags.
func (m *mend) fetch(holder int, wanted []*rebuilding) {
	ids := make([]bls.ID, len(wanted))
	for i, r := range wanted {
		ids[i] = r.IDAt(holder)
	}
	if len(ids) > 0 {
		m.peers[holder].pieces(m.ctx, ids, func(i int, piece *pb.GetPiecesResponse) {
			wanted[i].Offer(holder, piece.GetData())
			wanted[i].allTags[holder] = piece.GetAllTags()
		})
	}
}

func (m *mend) gather(wanted []*rebuilding) {
	// A node that is being drained can hand its pieces over as they are.
	if slices.Contains(m.order, m.piece) {
		m.fetch(m.piece, wanted)
	}
	var wants []*erasure.Want
	of := map[*erasure.Want]*rebuilding{}
	for _, r := range wanted {
		// The other pieces are needed even then, to check their tags.
		if r.Lacks(m.code.Data) > 0 {
			wants, of[r.Want] = append(wants, r.Want), r
		}
	}
	others := slices.DeleteFunc(slices.Clone(m.order), func(piece int) bool { return piece == m.piece })
	erasure.Gather(wants, m.code.Data, others, func(holder int, wants []*erasure.Want) {
		wanted := make([]*rebuilding, len(wants))
		for i, w := range wants {
			wanted[i] = of[w]
		}
		m.fetch(holder, wanted)
	})
}

// solve sets the block if what was gathered gives the id that the tenant has signed.
func (m *mend) solve(r *rebuilding) {
	r.pieces = make([]bls.Block, len(m.peers))
	r.tags = make([]bls.Tag, len(m.peers))
	for piece, data := range m.piecesOf(r) {
		block := bls.NewBlock(data)
		// The store files a tag under the epoch in the bytes, so that is the key to check it with.
		if block.ID() == r.IDAt(piece) && (r.epoch == 0 || volume.EpochOf(data) == r.epoch) {
			r.pieces[piece] = block
		}
	}
	r.block.Block = r.pieces[m.piece]
}

// piecesOf returns, by holder, the pieces that were gathered and those that follow from them.
func (m *mend) piecesOf(r *rebuilding) [][]byte {
	pieces := slices.Clone(r.Found)
	if r.Lacks(m.code.Data) > 0 {
		return pieces
	}
	stored, err := r.Block(m.code)
	if err != nil {
		return pieces
	}
	if r.Len() == 1 {
		pieces[m.piece] = stored
		return pieces
	}
	for i, cut := range m.code.Cut(stored) {
		if pieces[i] == nil {
			pieces[i] = cut
		}
	}
	return pieces
}
