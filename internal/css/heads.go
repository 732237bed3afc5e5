package css

import (
	"context"
	"errors"
	"fmt"
	"io"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/vfc"
)

// GetHeads implements the service.
func (s *Server) GetHeads(ctx context.Context, req *pb.GetHeadsRequest) (*pb.GetHeadsResponse, error) {
	id, err := s.Readable(ctx, req.GetVolume())
	if err != nil {
		return nil, err
	}
	decision, err := s.sync(ctx, id)
	if err != nil {
		return nil, err
	}
	heads, more, err := s.store.Volume(id).Heads(req.GetFromVersion(), volume.MaxChain)
	if err != nil {
		return nil, err
	}
	resp := &pb.GetHeadsResponse{More: more, Decision: decision}
	if resp.PowersBlockSizes, err = s.coverage(ctx, id.Tenant); err != nil {
		return nil, err
	}
	// A node that has joined anew may be behind its own old receipts, so it speaks for etcd too.
	placement, err := s.store.Volume(id).Placement()
	if nonce := req.GetNonce(); len(nonce) > 0 && len(nonce) <= 64 && !more && err == nil && (placement.Record == nil || decision != nil) {
		if resp.LatestVersion = decision.GetVersion(); len(heads) > 0 {
			resp.LatestVersion = max(resp.LatestVersion, heads[len(heads)-1].Version)
		}
		if resp.Offer, err = s.identity.Endorse(pki.Offer(id, resp.LatestVersion, nonce)); err != nil {
			return nil, err
		}
	}
	for _, head := range heads {
		resp.Heads = append(resp.Heads, head.Bytes)
	}
	if len(heads) > 0 {
		resp.Receipt, err = s.identity.Endorse(pki.Receipt(heads[len(heads)-1].Hash))
	}
	return resp, err
}

// Commit implements the service.
func (s *Server) Commit(ctx context.Context, req *pb.CommitRequest) (*pb.CommitResponse, error) {
	head, err := volume.ParseHead(req.GetHead())
	if err != nil {
		return nil, transport.Invalid(err)
	}
	if _, err := s.own(ctx, &pb.VolumeRef{Tenant: head.Tenant, Volume: head.Volume}); err != nil {
		return nil, err
	}
	receipt, err := s.commit(ctx, Change{head.Previous, []*volume.SignedHead{head}, req.GetTrial(), req.GetReady()})
	return &pb.CommitResponse{Receipt: receipt}, err
}

// commit checks the last head's signature, has the chain stored, and signs the receipt.
func (s *Server) commit(ctx context.Context, c Change) (*pb.Endorsement, error) {
	head := c.Head()
	keys, err := s.KeysOf(ctx, head.Tenant, head.KeyEpoch)
	if err != nil {
		return nil, err
	}
	if err := head.Verify(keys...); err != nil {
		return nil, transport.Invalid(err)
	}
	if err := s.place(ctx, c); err != nil || c.Trial {
		return nil, err
	}
	s.config.Log.Info("committed", "tenant", head.Tenant, "volume", head.Volume, "version", head.Version, "change", head.Change.Op.String())
	if head.Change.Op == volume.OpRebuild {
		s.withTracker(s.store.Volume(head.ID), (*vfc.Tracker).Rebuilt)
	}
	return s.identity.Endorse(pki.Receipt(head.Hash))
}

// maxRecovered bounds the lost heads that one recovery holds in memory. The new head comes on top.
const maxRecovered = 200_000

// Recover implements the service.
func (s *Server) Recover(stream grpc.ClientStreamingServer[pb.RecoverRequest, pb.RecoverResponse]) error {
	req, err := stream.Recv()
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	id, err := s.own(stream.Context(), req.GetVolume())
	if err != nil {
		return err
	}
	t := s.tenant(id.Tenant)
	if !t.recovering.TryLock() {
		return status.Error(codes.ResourceExhausted, "another recovery of this tenant is under way; try again when it has ended")
	}
	defer t.recovering.Unlock()
	var replaces digest.Hash
	copy(replaces[:], req.GetReplaces())
	var chain []*volume.SignedHead
	trial, ready := req.GetTrial(), req.GetReady()
	for ; err == nil; req, err = stream.Recv() {
		more, err := volume.ParseChain(id, req.GetHeads())
		if err == nil && len(chain) > 0 && !more[0].Follows(chain[len(chain)-1]) {
			err = errors.New("the heads of a recovery must be consecutive")
		} else if len(chain)+len(more) > maxRecovered+1 {
			err = fmt.Errorf("a recovery takes up to %d lost versions; restore a later copy of the server", maxRecovered)
		}
		if chain = append(chain, more...); err != nil {
			return transport.Invalid(err)
		}
	}
	if !errors.Is(err, io.EOF) {
		return err
	}
	if err := s.CheckReplaceable(stream.Context(), id, chain); err != nil {
		return err
	}
	receipt, err := s.commit(stream.Context(), Change{replaces, chain, trial, ready})
	if err != nil {
		return err
	}
	return stream.SendAndClose(&pb.RecoverResponse{Receipt: receipt})
}

// CheckReplaceable refuses a chain that would overwrite heads, unless the KMC has one of it in
// their place. A tenant could otherwise lodge an overwritten one, and its auditors would see a rollback.
func (s *Server) CheckReplaceable(ctx context.Context, id volume.ID, chain []*volume.SignedHead) error {
	latest, err := s.store.Volume(id).Latest()
	if latest == nil || latest.Version < chain[0].Version || volume.ContainsHead(chain, latest.Hash) {
		return err
	}
	lodged, err := s.Lodged(ctx, id, latest)
	if err != nil {
		return err
	}
	if lodged != nil && volume.ContainsHead(chain, lodged.Hash) {
		// That the KMC has a head of this server's own history decides nothing.
		own, _, err := s.store.Volume(id).Heads(lodged.Version, 1)
		if err != nil || own[0].Hash != lodged.Hash {
			return err
		}
	}
	return status.Errorf(codes.FailedPrecondition, "the heads would replace version %d, and the KMC has none of them in its place", latest.Version)
}
