package client

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/internal/wire"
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

// end returns the latest head with its receipt. h must not be empty.
func (h history) end() acknowledgement {
	return acknowledgement{head: h.latest(), receipt: h[len(h)-1].receipt}
}

func (h history) version() uint64 { return versionOf(h.latest()) }

func versionOf(head *volume.SignedHead) uint64 {
	if head == nil {
		return 0
	}
	return head.Version
}

// latestOf returns nil if all heads are.
func latestOf(heads ...*volume.SignedHead) (latest *volume.SignedHead) {
	for _, head := range heads {
		if versionOf(head) > versionOf(latest) {
			latest = head
		}
	}
	return latest
}

// has holds for a nil head too.
func (h history) has(head *volume.SignedHead) bool {
	same := h.at(versionOf(head))
	return head == nil || same != nil && same.Hash == head.Hash
}

// keeps reports whether h has a head, and its latest has not let that version go.
func (h history) keeps(head *volume.SignedHead) bool {
	return h.has(head) && h.latest().Kept.Has(head.Version)
}

// upTo returns the beginning of h. A page that is cut has no receipt.
func (h history) upTo(version uint64) (beginning history) {
	for _, p := range h {
		first := p.heads[0].Version
		switch {
		case p.last().Version <= version:
			beginning = append(beginning, p)
		case first <= version:
			beginning = append(beginning, page{heads: p.heads[:version-first+1]})
		}
	}
	return beginning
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

// fetchHistory returns the heads from a version on. Of a cluster's, it prefers those that
// have the known ones, of which any may be nil.
func (s *session) fetchHistory(from uint64, known ...*volume.SignedHead) (history, error) {
	if len(s.servers) == 0 {
		return nil, nil
	}
	offers := make([]history, len(s.servers))
	err := s.eachSoon(1, func(l *server) (err error) {
		offers[l.piece], err = s.historyOf(l, from)
		return err
	})
	if err != nil || !s.shards.Spread() {
		return offers[0], err
	}
	return s.choose(offers, known)
}

func (s *session) historyOf(l *server, from uint64) (h history, _ error) {
	for {
		resp, err := l.css.GetHeads(l.ctx, &pb.GetHeadsRequest{Volume: s.ref, FromVersion: from})
		if err != nil {
			return nil, err
		}
		if l.latest, l.powers, l.decision = (page{}), resp.GetPowersBlockSizes(), resp.GetDecision(); len(resp.GetHeads()) == 0 && len(h) == 0 {
			return nil, nil
		}
		p, err := s.checkPage(resp, h.latest())
		if errors.Is(err, wire.ErrNewer) {
			return nil, errorf(ErrUnreachable, "%v sent a %w", l.Party, err)
		}
		// Without them the KMC could not be brought up to date, and in a cluster the other nodes'
		// history would look broken.
		if err == nil && from != 0 && p.heads[0].Version > from {
			return nil, errorf(ErrDamaged, "%v withholds the versions before %d", l.Party, p.heads[0].Version)
		}
		if err != nil {
			return nil, falseHead(l, err)
		}
		if err := s.checkSignatures(l, &p, resp.GetMore()); err != nil {
			return nil, err
		}
		if p.last().Params.Shards != s.shards {
			return nil, errorf(ErrUnreachable, "the volume %s has the shards %v, and %v does not show its nodes", s.id.Volume, p.last().Params.Shards, l.Party)
		}
		if h, from, l.latest = append(h, p), p.last().Version+1, p; !resp.GetMore() {
			return h, nil
		}
	}
}

func falseHead(l *server, cause error) error {
	return errorf(ErrDamaged, "%v sent a false head: %w", l.Party, cause)
}

// checkSignatures checks the tenant's and the server's on the last head of a page.
func (s *session) checkSignatures(l *server, p *page, hasMore bool) error {
	epoch := p.last().KeyEpoch
	// These say nothing against the head.
	keys, err := s.learnKeys(epoch)
	if err != nil {
		return err
	}
	if err := s.checkNotRevoked(l, p.receipt); err != nil {
		return err
	}
	if keys.Of(epoch) == nil {
		return errorf(ErrUnreachable, "%v offers a version with the tenant's key %d, which the KMC lacks; if that was restored from a backup, 'tvm-agent rotate-keys' brings the key back", l.Party, epoch)
	}
	err = p.last().Verify(keys...)
	// A server checks the signature of a head that it makes the latest, not of those that a recovery brings.
	if err != nil && hasMore {
		return errorf(ErrUnreachable, "%v sent a history that can't be checked: %w", l.Party, err)
	}
	// An anchor shows that the first key is the volume's, unless it is of another server's volume.
	hasAnchor := s.state.Pin != nil || s.lodged.head != nil && s.answersFor(s.lodged)
	if err != nil && (epoch > 1 || !hasAnchor) {
		return errorf(ErrUnreachable, "%v sent a head that the tenant's key %d has not signed; either it is false, or a restored KMC has certified a second key of that number; ask the KMC's operator",
			l.Party, epoch)
	}
	if err := errors.Join(err, s.acceptReceipt(l, p)); err != nil {
		return falseHead(l, err)
	}
	return nil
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

func (s *session) checkNotRevoked(l *server, receipt *pb.Endorsement) error {
	if cert, _ := x509.ParseCertificate(receipt.GetCertificate()); cert != nil { // acceptReceipt refuses any other
		if key := pki.KeyIDOf(cert); slices.ContainsFunc(s.revoked, func(id []byte) bool { return bytes.Equal(id, key[:]) }) {
			return errorf(ErrUnreachable, "the KMC has revoked this identity of %v", l.Party)
		}
	}
	return nil
}

// acceptReceipt checks a page's receipt, and replaces it by a copy that is fit to pass on.
func (s *session) acceptReceipt(l *server, p *page) (err error) {
	p.receipt, _, err = pki.Receipt(p.last().Hash).Accept(p.receipt, s.client.identity.Authority, l.Party)
	return err
}

// reachBack extends the history to a version before the latest.
func (s *session) reachBack(version uint64) error {
	if s.history.at(version) != nil {
		return nil
	}
	var h history
	err := s.one(func(l *server) (err error) {
		if h, err = s.historyOf(l, version); err == nil {
			err = s.checkDescent(h, s.head, "this agent")
		}
		if err == nil && h.at(version) == nil {
			err = errorf(ErrDamaged, "%v withholds version %d", l.Party, version)
		}
		return err
	})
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
