package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/internal/wire"
)

// kmcWait is short, because work goes on without the KMC.
const kmcWait = 5 * time.Second

// tryKMC makes one call, unless an earlier one has failed. It returns only the errors that
// must end the operation. Any other is left in kmcErr, after explain has put it in words.
func (s *session) tryKMC(call func(context.Context) error, explain func(error) error) error {
	if s.kmcErr != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(s.ctx, min(kmcWait, s.client.options.Timeout))
	defer cancel()
	err := transport.Explain("the KMC at "+s.client.options.KMC, call(ctx))
	switch code := transport.CodeOf(err); {
	case err == nil:
		return nil
	case errors.Is(err, wire.ErrNewer): // to go on would be to ignore a later version
		return errorf(ErrUnreachable, "the KMC sent a %w", err)
	case code == codes.PermissionDenied || code == codes.Unauthenticated:
		return err
	}
	s.kmcErr = err
	if s.ctx.Err() == nil {
		s.client.options.Warn(explain(err))
	}
	return nil
}

func notConfirmed(err error) error { return fmt.Errorf("freshness is not confirmed: %w", err) }

// askKMC returns the head that the KMC has, if any. It also learns of new keys.
func (s *session) askKMC() (acknowledgement, error) {
	c := s.client
	var kmc acknowledgement
	var epoch uint32
	err := s.tryKMC(func(ctx context.Context) error {
		resp, err := c.kmc.GetHead(ctx, &pb.GetHeadRequest{Volume: s.ref})
		if err != nil {
			return err
		}
		epoch = resp.GetKeyEpoch()
		s.revoked = resp.GetRevokedServers()
		if err := transport.Renew(ctx, c.kmc, c.identity, c.dir); err != nil {
			c.options.Warn(fmt.Errorf("the certificate was not renewed: %w", err))
		}
		if len(resp.GetHead()) > 0 {
			kmc, err = s.checkAcknowledgement(resp.GetHead(), resp.GetReceipt())
		}
		return err
	}, notConfirmed)
	if errors.Is(err, wire.ErrNewer) { // this release can't keep that head, so the pin is no anchor any more
		s.observe(observation{Conflict: true})
	}
	if err != nil {
		return acknowledgement{}, err
	}
	if s.kmcErr == nil {
		s.kmcVersion = new(versionOf(kmc.head))
	}
	if s.kmcErr == nil && epoch < s.epoch() {
		if err := c.remindKMC(s.ctx, s.keys, epoch); err != nil {
			c.options.Warn(err)
		}
	}
	keys, err := s.learnKeys(epoch)
	if err != nil {
		s.keepWitnessed(&s.state, kmc) // its signature is checked once the key is there
		return acknowledgement{}, err
	}
	// A recovery builds on this head, so the KMC's word for it is not enough.
	if kmc.head != nil && !slices.Equal(kmc.head.Bytes, s.state.Pin) {
		if err := kmc.head.Verify(keys...); err != nil {
			return acknowledgement{}, fmt.Errorf("the KMC's record is false: %w", err)
		}
	}
	return kmc, nil
}

// publish tells the KMC of the heads of h that it lacks.
func (s *session) publish(h history) error {
	if s.client.IsAuditor() {
		return nil
	}
	for _, p := range h {
		if s.kmcErr != nil || p.last().Version <= *s.kmcVersion {
			continue
		}
		req := &pb.LodgeHeadsRequest{Volume: s.ref, Receipt: p.receipt}
		for _, head := range p.heads {
			if head.Version > *s.kmcVersion {
				req.Heads = append(req.Heads, head.Bytes)
			}
		}
		var conflict error
		err := s.tryKMC(func(ctx context.Context) error {
			_, err := s.client.kmc.LodgeHeads(ctx, req)
			if status.Code(err) == codes.Aborted {
				conflict = transport.Explain("the KMC at "+s.client.options.KMC, err)
				return nil
			}
			return err
		}, s.noteRefusal)
		if conflict != nil {
			return s.explainConflict(h, conflict)
		}
		if err != nil {
			return err
		}
		if s.kmcErr == nil {
			s.kmcVersion = new(p.last().Version)
		}
	}
	return nil
}

// noteRefusal tells a KMC that would not take a head from one that is down. The second
// catches up by itself. The first stays behind until someone acts.
func (s *session) noteRefusal(err error) error {
	if errors.Is(err, ErrUnreachable) {
		return notConfirmed(err)
	}
	s.kmcRefusal = err
	return s.unpublished()
}

// unpublished returns an error if the KMC has refused a head.
func (s *session) unpublished() error {
	if s.kmcRefusal == nil {
		return nil
	}
	// The cause is left unwrapped: its code is the KMC's, and callers would take it for the server's.
	return fmt.Errorf("%w: it is still at version %d of the volume %s, so auditors would miss a rollback of the later ones; see its log (%s)",
		ErrKMCRefused, *s.kmcVersion, s.id.Volume, s.kmcRefusal.Error())
}

// explainConflict is for a KMC that has taken another head in place of one of h. It keeps that head.
func (s *session) explainConflict(h history, conflict error) error {
	s.observe(observation{Conflict: true})
	rival, err := s.askKMC()
	if err != nil || rival.head == nil {
		return errorf(ErrUnreachable, "the KMC has another history of the volume %s than %s, and then did not say whose it is; run 'tvm-agent audit' (%s)",
			s.id.Volume, s.peer(), conflict.Error())
	}
	s.keepWitnessed(&s.state, rival)
	if !s.answersFor(rival) {
		return s.elsewhere(h.latest(), rival.server)
	}
	return errorf(ErrRollback, "%w: the server has acknowledged two histories; %w", ErrRollback, conflict)
}

// publishPin tells the KMC of a pin that it has missed, from the agent's own log. A server must
// not be able to keep the KMC behind by rolling back, or by not answering the tenant.
func (s *session) publishPin(a anchors) {
	if !a.kmcAnswered || versionOf(a.pin) <= versionOf(a.kmc.head) {
		return
	}
	logged := s.loggedHeads()
	chain := []*volume.SignedHead{a.pin}
	for oldest := a.pin; oldest.Version > versionOf(a.kmc.head)+1; {
		oldest = logged[oldest.Previous]
		if oldest == nil || len(chain) == volume.MaxChain {
			return // one receipt covers no more, so it is left to a recovery
		}
		chain = append(chain, oldest)
	}
	slices.Reverse(chain)
	if a.kmc.head != nil && !chain[0].Follows(a.kmc.head) {
		return
	}
	pinned, err := s.checkAcknowledgement(a.pin.Bytes, a.pinReceipt)
	if err == nil {
		err = s.publish(history{{heads: chain, receipt: pinned.receipt}})
	}
	if err != nil {
		s.client.options.Warn(err)
	}
}
