package client

import (
	"context"
	"errors"
	"fmt"
	"time"

	"google.golang.org/grpc/codes"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// kmcWait is short, because work goes on without the KMC.
const kmcWait = 5 * time.Second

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

// acknowledged parses a head of this volume, and returns the server whose receipt it has.
func (v *Volume) acknowledged(b []byte, receipt *pb.Endorsement) (*volume.SignedHead, pki.Party, error) {
	chain, err := volume.ParseChain(v.id, [][]byte{b})
	if err != nil {
		return nil, pki.Party{}, err
	}
	server, err := pki.Receipt(chain[0].Hash).Check(receipt, v.client.identity.Authority, pki.Party{Role: pki.Server})
	return chain[0], server, err
}

// refresh learns the server's latest head, and refuses it unless it descends from
// both the pin and the KMC's. It reads those two first: a head that another agent
// commits meanwhile can then only make the server look newer.
func (s *session) refresh(version uint64) (err error) {
	if s.state, err = s.readState(); err != nil {
		return err
	}
	pin, err := s.pin(&s.state)
	if err != nil {
		return err
	}
	lodged, home := s.askKMC()
	from := version
	for _, known := range []*volume.SignedHead{pin, lodged} {
		if known != nil && (from == 0 || known.Version < from) {
			from = known.Version
		}
	}
	if s.history, err = s.fetchHistory(from); err != nil {
		return err
	}
	s.head = s.history.latest()

	if err := s.checkDescent(pin, "this agent"); err != nil {
		return err
	}
	if err := s.checkDescent(lodged, "the KMC"); err != nil && home != s.client.server() {
		return fmt.Errorf("the volume %s is on %v, and this agent is enrolled with %v; choose another --volume", s.id.Volume, home, s.client.server())
	} else if err != nil || s.head == nil {
		return err
	}
	if pin == nil || s.head.Version > pin.Version {
		if err := s.advancePin(); err != nil {
			return err
		}
	}
	return s.lodge(lodged)
}

// callKMC makes one call, unless an earlier one has failed.
func (s *session) callKMC(call func(context.Context) error) error {
	if s.kmcErr != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(s.ctx, min(kmcWait, s.client.options.Timeout))
	defer cancel()
	err := transport.Explain("the KMC at "+s.client.options.KMC, call(ctx))
	if transport.CodeOf(err) == codes.Aborted {
		return errorf(ErrRollback, "%w: the server has acknowledged two histories; %w", ErrRollback, err)
	}
	if s.kmcErr = err; err != nil && s.ctx.Err() == nil {
		s.client.options.Warn(fmt.Errorf("freshness is not confirmed: %w", err))
	}
	return nil
}

// askKMC returns the head that the KMC has, if any, and the server that acknowledged it.
func (s *session) askKMC() (lodged *volume.SignedHead, home pki.Party) {
	c := s.client
	_ = s.callKMC(func(ctx context.Context) error { // only lodging can reveal a fork
		resp, err := c.kmc.GetHead(ctx, &pb.GetHeadRequest{Volume: s.ref})
		if err != nil {
			return err
		}
		if err := transport.Renew(ctx, c.kmc, c.identity, c.dir); err != nil {
			c.options.Warn(fmt.Errorf("the certificate was not renewed: %w", err))
		}
		if len(resp.GetHead()) == 0 {
			return nil
		}
		if lodged, home, err = s.acknowledged(resp.GetHead(), resp.GetReceipt()); err != nil {
			lodged = nil
		}
		return err
	})
	return lodged, home
}

func (s *session) fetchHistory(from uint64) (h history, _ error) {
	for {
		resp, err := s.client.css.GetHeads(s.ctx, &pb.GetHeadsRequest{Volume: s.ref, FromVersion: from})
		if err != nil {
			return nil, err
		}
		if s.powers = int(resp.GetPowersBlockSize()); len(resp.GetHeads()) == 0 && len(h) == 0 {
			return nil, nil
		}
		p, err := s.checkPage(resp, h.latest())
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
	return p, errors.Join(p.last().Verify(s.client.key.Public()), s.checkReceipt(p))
}

func (s *session) checkReceipt(p page) error {
	_, err := pki.Receipt(p.last().Hash).Check(p.receipt, s.client.identity.Authority, s.client.server())
	return err
}

// checkDescent checks that the history contains a head that witness holds a receipt for.
func (s *session) checkDescent(known *volume.SignedHead, witness string) error {
	if known == nil {
		return nil
	}
	var offer string
	switch same := s.history.at(known.Version); {
	case same != nil && same.Hash == known.Hash:
		return nil
	case s.head == nil:
		offer = "says that it has no such volume"
	case s.head.Version < known.Version:
		offer = fmt.Sprintf("offers version %d, of %s", s.head.Version, s.head.Time.Format(time.RFC3339))
	default:
		offer = fmt.Sprintf("offers a version %d that is on another history", s.head.Version)
	}
	return errorf(ErrRollback, "%w: %s has a receipt for version %d of the volume %s, of %s, but %v %s",
		ErrRollback, witness, known.Version, s.id.Volume, known.Time.Format(time.RFC3339), s.client.server(), offer)
}

// advancePin pins the latest head, and settles the journal. Another process may
// have moved the pin since it was read.
func (s *session) advancePin() error {
	return s.updateState(func(st *state) error {
		pin, err := s.pin(st)
		if err != nil || pin != nil && pin.Version > s.head.Version {
			return err
		}
		if pin != nil && pin.Version < s.history[0].heads[0].Version {
			return nil // the next operation will fetch the heads in between
		}
		if err := s.checkDescent(pin, "this agent"); err != nil {
			return err
		}
		st.Pin, st.Receipt = s.head.Bytes, s.history[len(s.history)-1].receipt
		s.settleJournal(st)
		return nil
	})
}

// lodge tells the KMC of the heads after the one that it has.
func (s *session) lodge(lodged *volume.SignedHead) error {
	for _, p := range s.history {
		req := &pb.LodgeHeadsRequest{Volume: s.ref, Receipt: p.receipt}
		for _, head := range p.heads {
			if lodged == nil || head.Version > lodged.Version {
				req.Heads = append(req.Heads, head.Bytes)
			}
		}
		if len(req.Heads) == 0 {
			continue
		}
		err := s.callKMC(func(ctx context.Context) error {
			_, err := s.client.kmc.LodgeHeads(ctx, req)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}
