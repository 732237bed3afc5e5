package node

import (
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/holdfast-pdp/holdfast/internal/parallel"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

const tagSize = len(bls.Tag{})

// A tagClaim is another node's word for the tag of a piece.
type tagClaim struct {
	piece int
	block bls.Block
	tag   bls.Tag
}

// offers returns what each holder's list claims for the pieces that are at hand and have no
// tag yet. The tag of any other piece can't be checked, and is not stored.
func (r *rebuilding) offers() (offers [][]tagClaim) {
	for _, list := range r.allTags {
		if len(list) != len(r.pieces)*tagSize {
			continue
		}
		var claims []tagClaim
		for piece, block := range r.pieces {
			if block.Bytes() != nil && r.tags[piece] == (bls.Tag{}) {
				claims = append(claims, tagClaim{piece, block, bls.Tag(list[piece*tagSize:])})
			}
		}
		offers = append(offers, claims)
	}
	return offers
}

func (r *rebuilding) accept(claims []tagClaim) {
	for _, c := range claims {
		r.tags[c.piece] = c.tag
	}
}

// tag returns the pieces for which some holder had the true tag. A false one would make this
// node fail its audits, and a false one for another piece would be passed on to the next rebuild.
func (m *mend) tag(epoch uint32, solved []*rebuilding) (tagged []*rebuilding, _ error) {
	ok, err := m.acceptFirstOffers(epoch, solved)
	if err != nil {
		return nil, err
	}
	if !ok {
		if err := m.searchTags(epoch, solved); err != nil {
			return nil, err
		}
	}
	for _, r := range solved {
		if r.tags[m.piece] == (bls.Tag{}) {
			continue
		}
		r.block.Tag = r.tags[m.piece]
		r.block.AllTagsChecked = true
		for _, tag := range r.tags {
			r.block.AllTags = append(r.block.AllTags, tag[:]...)
		}
		tagged = append(tagged, r)
	}
	return tagged, nil
}

// acceptFirstOffers settles the usual case, in which no list is false, with one check.
func (m *mend) acceptFirstOffers(epoch uint32, solved []*rebuilding) (bool, error) {
	first := make([][]tagClaim, len(solved))
	for i, r := range solved {
		offers := r.offers()
		if len(offers) == 0 {
			return false, nil
		}
		first[i] = offers[0]
	}
	ok, err := m.tagsHold(epoch, slices.Concat(first...))
	if !ok {
		return false, err
	}
	for i, r := range solved {
		r.accept(first[i])
	}
	return true, nil
}

// searchTags asks all holders, and takes each true tag from whoever has it.
func (m *mend) searchTags(epoch uint32, solved []*rebuilding) error {
	for _, holder := range m.order {
		m.fetch(holder, slices.DeleteFunc(slices.Clone(solved), func(r *rebuilding) bool { return r.allTags[holder] != nil }))
	}
	for _, r := range solved {
		for i := range r.offers() {
			// Asked anew each time, because what has been accepted drops out.
			if err := m.acceptTrue(epoch, r, r.offers()[i]); err != nil {
				return err
			}
		}
	}
	return nil
}

// acceptTrue accepts those of the claims that hold, which it finds by halving.
func (m *mend) acceptTrue(epoch uint32, r *rebuilding, claims []tagClaim) error {
	if len(claims) == 0 {
		return nil
	}
	ok, err := m.tagsHold(epoch, claims)
	if ok {
		r.accept(claims)
	}
	if ok || err != nil || len(claims) == 1 {
		return err
	}
	half := len(claims) / 2
	if err := m.acceptTrue(epoch, r, claims[:half]); err != nil {
		return err
	}
	return m.acceptTrue(epoch, r, claims[half:])
}

func (m *mend) tagsHold(epoch uint32, claims []tagClaim) (bool, error) {
	var sum bls.Aggregate
	add := func(i int) error { return sum.Add(claims[i].block, claims[i].tag, bls.RandomCoefficient()) }
	if wellFormed := parallel.Try(len(claims), add) == nil; !wellFormed {
		return false, nil
	}
	err := m.node.server.CheckTags(m.ctx, m.head.Tenant, epoch, &sum, m.head.Params.StoredBlockSize())
	if status.Code(err) == codes.InvalidArgument {
		return false, m.ctx.Err()
	}
	return err == nil, err
}
