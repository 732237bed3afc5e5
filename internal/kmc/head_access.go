package kmc

import (
	"context"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// headForServer returns what the calling storage server may learn of a volume's latest head.
//
// The server that signed the receipt has the head anyway. The other nodes of a cluster need
// its version and hash, to tell whether etcd has lost it. The KMC does not know who they
// are, so a node shows a head of the volume, which nobody gives to a stranger.
func (s *Server) headForServer(ctx context.Context, latest *pb.GetHeadResponse, shown []byte) (*pb.GetHeadResponse, error) {
	if len(latest.GetHead()) == 0 {
		return new(pb.GetHeadResponse), nil
	}
	head, err := volume.ParseHead(latest.GetHead())
	if err != nil {
		return nil, err
	}
	resp := &pb.GetHeadResponse{Version: head.Version, Hash: head.Hash[:]}
	caller := transport.Caller(ctx)
	receipt, _, err := pki.Receipt(head.Hash).Accept(latest.GetReceipt(), s.authority.Certificate, caller)
	if err == nil {
		resp.Head = head.Bytes
		resp.Receipt = receipt
		return resp, nil
	}
	if head.Params.Shards.Spread() && s.isHeadOf(head.ID, shown) {
		return resp, nil
	}
	return nil, status.Errorf(codes.PermissionDenied, "%v has not shown that it holds a version of %s", caller, head.Path())
}

// isHeadOf reports whether encoded is a head that the tenant has signed for the volume.
func (s *Server) isHeadOf(id volume.ID, encoded []byte) bool {
	head, err := volume.ParseHead(encoded)
	if err != nil || head.ID != id {
		return false
	}
	t, err := s.tenant(id.Tenant)
	return err == nil && head.Verify(t.key(head.KeyEpoch)...) == nil
}
