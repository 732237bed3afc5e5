package client

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// A page is consecutive heads, and the server's receipt for the last.
type page struct {
	heads   []*volume.SignedHead
	receipt *pb.Endorsement
}

func (p page) last() *volume.SignedHead { return p.heads[len(p.heads)-1] }

// A history is an unbroken chain of heads that ends at the server's latest.
type history []page

func (h history) latest() *volume.SignedHead {
	if len(h) == 0 {
		return nil
	}
	return h[len(h)-1].last()
}

func (h history) at(version uint64) *volume.SignedHead {
	for _, p := range h {
		if first := p.heads[0].Version; first <= version && version <= p.last().Version {
			return p.heads[version-first]
		}
	}
	return nil
}

// after returns the heads that are later than known, which may be nil.
func (h history) after(known *volume.SignedHead) (heads []*volume.SignedHead) {
	for _, p := range h {
		for _, head := range p.heads {
			if known == nil || head.Version > known.Version {
				heads = append(heads, head)
			}
		}
	}
	return heads
}

func (s *session) fetchHistory(from uint64) (h history, _ error) {
	for {
		resp, err := s.client.css.GetHeads(s.ctx, &pb.GetHeadsRequest{Volume: s.ref, FromVersion: from})
		if err != nil {
			return nil, err
		}
		if s.powers = resp.GetPowersBlockSizes(); len(resp.GetHeads()) == 0 && len(h) == 0 {
			return nil, nil
		}
		p, err := s.checkPage(resp, h.latest())
		if err == nil {
			// These say nothing against the head.
			if err := cmp.Or(s.learnKeys(p.last().KeyEpoch), s.checkNotRevoked(p.receipt)); err != nil {
				return nil, err
			}
			err = errors.Join(p.last().Verify(s.keys.public...), s.checkReceipt(p))
		}
		if err != nil {
			return nil, errorf(ErrDamaged, "%v sent a false head: %w", s.client.server(), err)
		}
		if h, from = append(h, p), p.last().Version+1; !resp.GetMore() {
			return h, nil
		}
	}
}

func (s *session) checkPage(resp *pb.GetHeadsResponse, previous *volume.SignedHead) (p page, err error) {
	if p.heads, err = volume.ParseChain(s.id, resp.GetHeads()); err != nil {
		return p, err
	}
	if previous != nil && !p.heads[0].Follows(previous) {
		return p, fmt.Errorf("version %d does not follow version %d", p.heads[0].Version, previous.Version)
	}
	p.receipt = resp.GetReceipt()
	return p, nil
}

func (s *session) checkNotRevoked(receipt *pb.Endorsement) error {
	if cert, _ := x509.ParseCertificate(receipt.GetCertificate()); cert != nil { // checkReceipt refuses any other
		if key := pki.KeyIDOf(cert); slices.ContainsFunc(s.revoked, func(id []byte) bool { return bytes.Equal(id, key[:]) }) {
			return errorf(ErrUnreachable, "the KMC has revoked this identity of %v", s.client.server())
		}
	}
	return nil
}

func (s *session) checkReceipt(p page) error {
	_, err := pki.Receipt(p.last().Hash).Check(p.receipt, s.client.identity.Authority, s.client.server())
	return err
}

// reachBack extends the history to a version before the latest.
func (s *session) reachBack(version uint64) error {
	if s.history.at(version) != nil {
		return nil
	}
	h, err := s.fetchHistory(version)
	if err == nil {
		err = s.checkDescent(h, s.head, "this agent")
	}
	if err == nil && h.at(version) == nil {
		err = errorf(ErrDamaged, "%v withholds version %d", s.client.server(), version)
	}
	if err != nil {
		return err
	}
	// Heads that have come since are left out. The receipt of the older pages is not needed.
	var older []*volume.SignedHead
	for v := version; v < s.history[0].heads[0].Version; v++ {
		older = append(older, h.at(v))
	}
	s.history = slices.Insert(s.history, 0, page{heads: older})
	return nil
}
