package css

import (
	"context"

	"google.golang.org/grpc"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// A LodgedHead is all that a server needs to know of the KMC's head.
type LodgedHead struct {
	Version uint64
	Hash    digest.Hash
}

// Lodged returns the KMC's head of a volume, or nil if it has none. known is any head of
// the volume, which shows the KMC that this server has a part in it. If it is nil, the KMC
// answers only the server that acknowledged its head.
func (s *Server) Lodged(ctx context.Context, id volume.ID, known *volume.SignedHead) (*LodgedHead, error) {
	ctx, cancel := context.WithTimeout(ctx, kmcWait)
	defer cancel()
	req := &pb.GetHeadRequest{Volume: &pb.VolumeRef{Tenant: id.Tenant, Volume: id.Volume}}
	if known != nil {
		req.KnownHead = known.Bytes
	}
	resp, err := s.kmc.GetHead(ctx, req, grpc.WaitForReady(true))
	if err != nil {
		return nil, transport.Explain("the KMC", err)
	}
	if len(resp.GetHash()) == len(digest.Hash{}) {
		return &LodgedHead{Version: resp.GetVersion(), Hash: digest.Hash(resp.GetHash())}, nil
	}
	if len(resp.GetHead()) == 0 {
		return nil, nil
	}
	// An older KMC sends the head alone.
	head, err := volume.ParseHead(resp.GetHead())
	if err != nil {
		return nil, err
	}
	return &LodgedHead{Version: head.Version, Hash: head.Hash}, nil
}
