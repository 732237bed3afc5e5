package css

import (
	"context"
	"errors"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// GetHeads implements the service.
func (s *Server) GetHeads(ctx context.Context, req *pb.GetHeadsRequest) (*pb.GetHeadsResponse, error) {
	id, err := transport.OwnVolume(ctx, req.GetVolume())
	if err != nil {
		return nil, err
	}
	heads, more, err := s.store.Volume(id).Heads(req.GetFromVersion(), volume.MaxChain)
	if err != nil {
		return nil, err
	}
	resp := &pb.GetHeadsResponse{More: more}
	if powers, err := s.powersOf(id.Tenant, 0); err == nil {
		resp.PowersBlockSize = uint32(powers.BlockSize())
	} else if !errors.Is(err, errNoPowers) {
		return nil, err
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
	id, err := transport.OwnVolume(ctx, &pb.VolumeRef{Tenant: head.Tenant, Volume: head.Volume})
	if err != nil {
		return nil, err
	}
	key, err := s.keyOf(ctx, id.Tenant)
	if err != nil {
		return nil, err
	}
	if err := head.Verify(key); err != nil {
		return nil, transport.Invalid(err)
	}
	if err := s.store.Volume(id).Commit(head); err != nil {
		return nil, err
	}
	s.config.Log.Info("committed", "tenant", id.Tenant, "volume", id.Volume, "version", head.Version)
	receipt, err := s.identity.Endorse(pki.Receipt(head.Hash))
	return &pb.CommitResponse{Receipt: receipt}, err
}
