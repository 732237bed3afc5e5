package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/cluster"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

// maxVolumes bounds what one tenant can put in etcd.
const maxVolumes = 1000

// GetPlacement implements the service.
func (n *Node) GetPlacement(ctx context.Context, req *pb.GetPlacementRequest) (*pb.GetPlacementResponse, error) {
	if !n.isCutOff() {
		_ = n.readMembers(ctx) // the last ones will do
	}
	resp, members := &pb.GetPlacementResponse{Addresses: map[string]string{}}, n.known()
	for name, m := range members {
		resp.Addresses[name] = m.Address
	}
	if req.GetVolume() == nil {
		return resp, nil
	}
	id, err := n.server.Readable(ctx, req.GetVolume())
	if err != nil {
		return nil, err
	}
	s, err := n.sync(ctx, id)
	if err != nil {
		return nil, err
	}
	if s.placement == nil {
		if latest, _ := s.Latest(); s.decided == nil && latest == nil { // it can't tell that there is none
			return nil, errCutOff
		}
		return resp, nil
	}
	resp.DataShards = uint32(s.placement.Data)
	for _, name := range s.placement.Holders {
		holder := &pb.Holder{Name: name}
		if v := s.decided; v != nil {
			holder.CheckedState, holder.CheckedAt = string(v.StateOf(name, members)), max(0, v.Findings[name].At.Unix())
			holder.RebuiltPieces, holder.RebuiltAt = v.Repairs[name].Pieces, max(0, v.Repairs[name].At.Unix())
		}
		resp.Holders = append(resp.Holders, holder)
	}
	return resp, nil
}

// Place implements the service.
func (n *Node) Place(ctx context.Context, req *pb.PlaceRequest) (*pb.PlaceResponse, error) {
	id, err := n.server.Readable(ctx, req.GetVolume()) // only tenants get here
	if err != nil {
		return nil, err
	}
	shards, err := volume.ParseShards(fmt.Sprint(req.GetDataShards(), "+", req.GetParityShards()))
	if err != nil {
		return nil, transport.Invalid(err)
	}
	for err = cluster.ErrChanged; errors.Is(err, cluster.ErrChanged); {
		err = n.place(ctx, id, shards)
	}
	return &pb.PlaceResponse{}, err
}

func (n *Node) place(ctx context.Context, id volume.ID, shards volume.Shards) error {
	s, err := n.sync(ctx, id)
	if err != nil {
		return err
	}
	latest, err := s.Latest()
	switch {
	case err != nil:
		return err
	case s.decided == nil:
		return errCutOff
	case s.placement != nil && s.placement.Shards() == shards:
		return nil
	case latest != nil || s.placement != nil && s.decided.LatestVersion() > 0: // the holders may have a head that etcd has lost
		return status.Errorf(codes.FailedPrecondition, "the volume %s has versions, so its shards can't change; use another --volume", id.Volume)
	}
	if err := n.readMembers(ctx); err != nil {
		return err
	}
	placement, err := cluster.NewPlanner(n.known(), n.placed()).Place(shards)
	if err != nil {
		return status.Error(codes.FailedPrecondition, err.Error())
	}
	if err = n.registry.PlaceWithin(ctx, s.decided, placement, maxVolumes); errors.Is(err, cluster.ErrTooMany) {
		return status.Errorf(codes.ResourceExhausted, "a tenant may have %d volumes on a cluster; use one that exists", maxVolumes)
	}
	return err
}

// GetPieces implements the service.
func (n *Node) GetPieces(req *pb.GetPiecesRequest, stream grpc.ServerStreamingServer[pb.GetPiecesResponse]) error {
	id, err := n.server.Readable(stream.Context(), req.GetVolume())
	if err != nil {
		return err
	}
	if len(req.GetIds()) > transport.MaxItems || slices.ContainsFunc(req.GetIds(), func(b []byte) bool { return len(b) != len(bls.ID{}) }) {
		return transport.Invalid(fmt.Errorf("a request names up to %d ids of %d bytes", transport.MaxItems, len(bls.ID{})))
	}
	v, ids := n.store.Volume(id), make([]bls.ID, len(req.GetIds()))
	for i, b := range req.GetIds() {
		ids[i] = bls.ID(b)
	}
	for data, errData := range v.Stream(stream.Context(), ids) {
		tags, errTags := v.AllTags(ids[0])
		if ids = ids[1:]; errData != nil || errTags != nil {
			return cmp.Or(errData, errTags)
		}
		if err := stream.Send(&pb.GetPiecesResponse{Data: data, AllTags: tags}); err != nil {
			return err
		}
	}
	return nil
}

// GetPowers implements the service.
func (n *Node) GetPowers(ctx context.Context, req *pb.GetPowersRequest) (*pb.GetPowersResponse, error) {
	if err := n.CheckNode(ctx, transport.Caller(ctx)); err != nil {
		return nil, err
	}
	if err := volume.CheckLabel("tenant", req.GetTenant()); err != nil {
		return nil, transport.Invalid(err)
	}
	powers, err := n.store.Powers(req.GetTenant(), req.GetKeyEpoch())
	return &pb.GetPowersResponse{Powers: powers}, err
}
