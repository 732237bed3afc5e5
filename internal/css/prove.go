package css

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"time"

	"golang.org/x/sync/semaphore"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

const (
	defaultMaxProofs = 4

	answerChunk = 256 << 10
	// answerDelay is how long a part may wait for others to fill its message.
	answerDelay = 20 * time.Millisecond
)

// A source is a volume as the prover sees it.
type source struct {
	store.Volume
	powers func(epoch uint32) (*bls.Powers, error)
}

func (s source) Powers(epoch uint32) (*bls.Powers, error) { return s.powers(epoch) }

// Prove implements the service.
func (s *Server) Prove(req *pb.ProveRequest, stream grpc.ServerStreamingServer[pb.ProveResponse]) error {
	id, err := s.Readable(stream.Context(), req.GetVolume())
	if err != nil {
		return err
	}
	var c challenge.Challenge
	if err := c.UnmarshalBinary(req.GetChallenge()); err != nil {
		return transport.Invalid(err)
	}
	done, err := s.turnToProve(stream.Context())
	if err != nil {
		return err
	}
	defer done()
	v := s.store.Volume(id)
	if err := s.reach(stream.Context(), v, req.GetVersion(), c.Piece); err != nil {
		return err
	}
	hold, err := v.Hold()
	if err != nil {
		return err
	}
	defer hold.Release()
	heads, _, err := v.Heads(req.GetVersion(), 1)
	if err != nil {
		return err
	}
	// Read last: a recovery may just have put a head there whose data never was.
	latest, err := v.Latest()
	if err != nil {
		return err
	}
	if len(heads) > 0 && isOtherHead(heads[0], req) {
		return status.Errorf(codes.Unavailable, "it has a version %d that the cluster has forgotten, and has yet to catch up", req.GetVersion())
	}
	if len(heads) == 0 || heads[0].Version != req.GetVersion() || !latest.Kept.Has(req.GetVersion()) {
		return status.Errorf(codes.NotFound, "it has no version %d of %s", req.GetVersion(), id.Path())
	}
	head := heads[0]

	out := &answerWriter{stream: stream, transcript: pki.NewTranscript(head.Hash, req.GetChallenge()), sent: time.Now()}
	out.granted = func() error {
		_, err := s.Readable(stream.Context(), req.GetVolume())
		return cmp.Or(err, checkPiece(v, c.Piece))
	}
	src := source{v, func(epoch uint32) (*bls.Powers, error) {
		return s.PowersOf(id.Tenant, epoch, head.Params.StoredBlockSize())
	}}
	if err := challenge.Prove(out, c, head.Bytes, batchSource{src, stream.Context()}); err != nil {
		return err
	}
	if err := out.flush(); err != nil {
		return err
	}
	endorsement, err := s.identity.Endorse(out.transcript.Statement())
	if err != nil {
		return err
	}
	return stream.Send(&pb.ProveResponse{Part: &pb.ProveResponse_Endorsement{Endorsement: endorsement}, Proposal: s.count(v, c.Names)})
}

// isOtherHead reports whether a node is asked about a head that differs from its own of that number.
// A single server has no such excuse.
func isOtherHead(own *volume.SignedHead, req *pb.ProveRequest) bool {
	asked := req.GetHeadHash()
	return own.Params.Shards.Spread() && own.Version == req.GetVersion() && len(asked) > 0 && !bytes.Equal(asked, own.Hash[:])
}

// reach returns an error if the server is not the one to prove a piece of a version: it is a
// node that holds another piece, or that has not caught up.
func (s *Server) reach(ctx context.Context, v store.Volume, version uint64, piece int) error {
	placement, err := v.Placement()
	has := func() bool {
		latest, err := v.Latest()
		return err != nil || latest != nil && latest.Version >= version // an error is for the proof to meet
	}
	if placement.Record != nil && !has() {
		if _, err = s.sync(ctx, v.ID()); err == nil && !has() {
			err = status.Errorf(codes.Unavailable, "it is catching up with version %d", version)
		}
	}
	return cmp.Or(err, checkPiece(v, piece))
}

// turnToProve waits until the caller has fewer than its share of proofs under way.
// Each party has its own share, so none can keep another waiting.
func (s *Server) turnToProve(ctx context.Context) (done func(), _ error) {
	entry, _ := s.provers.LoadOrStore(transport.Caller(ctx), semaphore.NewWeighted(int64(cmp.Or(s.config.MaxProofs, defaultMaxProofs))))
	turns := entry.(*semaphore.Weighted)
	return func() { turns.Release(1) }, turns.Acquire(ctx, 1)
}

// An answerWriter cuts an answer into messages.
type answerWriter struct {
	stream     grpc.ServerStreamingServer[pb.ProveResponse]
	transcript pki.Transcript
	granted    func() error // a long answer must not outlast a grant, or the holding of the piece
	pending    bytes.Buffer
	sent       time.Time
}

func (w *answerWriter) Write(b []byte) (int, error) {
	if w.pending.Write(b); w.pending.Len() >= answerChunk || time.Since(w.sent) > answerDelay {
		return len(b), w.flush()
	}
	return len(b), w.stream.Context().Err()
}

func (w *answerWriter) flush() error {
	if err := w.granted(); err != nil {
		return err
	}
	_, _ = w.transcript.Write(w.pending.Bytes()) // never fails
	for part := range slices.Chunk(w.pending.Bytes(), transport.MessageTarget) {
		if err := w.stream.Send(&pb.ProveResponse{Part: &pb.ProveResponse_Answer{Answer: part}}); err != nil {
			return err
		}
	}
	w.pending, w.sent = bytes.Buffer{}, time.Now() // a new one: gRPC may still hold what was sent
	return nil
}
