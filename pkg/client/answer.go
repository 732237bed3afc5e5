package client

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"time"

	"google.golang.org/grpc"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

// An answer reads the server's answer to a challenge. It reaches io.EOF only if
// the server has signed all of it.
type answer struct {
	authority  *x509.Certificate
	server     pki.Party
	stream     grpc.ServerStreamingClient[pb.ProveResponse]
	cancel     context.CancelFunc
	silence    time.Duration
	transcript pki.Transcript
	proposal   **pb.Proposal
	challenge  []byte
	// evidence, if set, gets all that is received.
	evidence *evidenceDraft
	unread   []byte
	err      error
}

// ask puts a challenge. At the answer's end, it sets the server's proposal.
func (s *session) ask(l *server, head *volume.SignedHead, c challenge.Challenge, proposal **pb.Proposal) (*answer, error) {
	encoded, err := c.MarshalBinary()
	if err != nil {
		return nil, err
	}
	silence := s.client.options.Timeout
	limit := transport.AnswerTime(silence, &head.Head, &c)
	ctx, cancel := context.WithTimeoutCause(l.ctx, limit, fmt.Errorf("it had not ended after %v", limit.Round(time.Millisecond)))
	stream, err := l.css.Prove(ctx, &pb.ProveRequest{Volume: s.ref, Version: head.Version, HeadHash: head.Hash[:], Challenge: encoded})
	if err != nil {
		cancel()
		return nil, err
	}
	return &answer{
		authority: s.client.identity.Authority, server: l.Party, stream: stream, cancel: cancel, silence: silence,
		proposal: proposal, challenge: encoded, transcript: pki.NewTranscript(head.Hash, encoded),
	}, nil
}

func (a *answer) Read(b []byte) (int, error) {
	if len(a.unread) == 0 && a.err == nil {
		a.err = a.receive()
	}
	if a.err != nil {
		return 0, a.err
	}
	n := copy(b, a.unread)
	a.unread = a.unread[n:]
	return n, nil
}

func (a *answer) receive() error {
	resp, err := a.stream.Recv()
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if a.unread = resp.GetAnswer(); len(a.unread) > 0 {
		_, _ = a.transcript.Write(a.unread) // never fails
		a.evidence.add(a.unread)
		return nil
	}
	if resp.GetEndorsement() == nil {
		return fmt.Errorf("%w: it ends without a signature", challenge.ErrFalseAnswer)
	}
	endorsement, _, err := a.transcript.Statement().Accept(resp.GetEndorsement(), a.authority, a.server)
	if err != nil {
		return fmt.Errorf("%w: %w", challenge.ErrFalseAnswer, err)
	}
	if _, err := a.stream.Recv(); err == nil { // the signed part would not show this fault, so it is no evidence
		return fmt.Errorf("%w: it goes on after its signature", challenge.ErrFalseAnswer)
	}
	a.evidence.end(endorsement)
	*a.proposal = resp.GetProposal()
	return io.EOF
}

// maxDrained bounds how much of an answer that is known to be false is still read, to
// get the signature that makes it evidence.
const maxDrained = 64 << 20

func (a *answer) Close() error {
	if a.evidence != nil {
		defer time.AfterFunc(a.silence, a.cancel).Stop()
		_, _ = io.CopyN(io.Discard, a, maxDrained) // without a signature there is no evidence, which the result says
	}
	a.cancel()
	return nil
}
