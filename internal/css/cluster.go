package css

import (
	"context"
	"net"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// A Cluster is what a server defers to once it is a node. See internal/node.
type Cluster interface {
	pb.ClusterServiceServer
	// Run takes part in the cluster until ctx ends. The server listens at address.
	Run(ctx context.Context, address net.Addr, metrics prometheus.Registerer)
	// CheckNode returns an error unless the caller is known to belong to the cluster.
	CheckNode(ctx context.Context, caller pki.Party) error
	// Sync brings a volume up to date as far as no data has to move. It returns what etcd
	// has decided, or nil if etcd does not answer or the volume is not the cluster's.
	Sync(ctx context.Context, id volume.ID) (*pb.Decision, error)
	// Commit is store.Volume.Commit, with the compare-and-swap in etcd.
	Commit(ctx context.Context, c Change) error
	// CommitUnsharded is store.Volume.Commit for a volume that lives on this node alone.
	CommitUnsharded(ctx context.Context, c Change) error
	// ShardsOf reads the shards out of the record that a node keeps of a volume.
	ShardsOf(stored store.Placement) (volume.Shards, error)
	// Damaged is told of what the scrub finds.
	Damaged(id volume.ID)
}

// A Change is a chain of heads to take the place of the latest, which has the hash Replaces.
type Change struct {
	Replaces digest.Hash
	Chain    []*volume.SignedHead
	// A Trial changes nothing. Ready are the nodes that passed one.
	Trial bool
	Ready []string
}

// Head returns the last of the chain.
func (c Change) Head() *volume.SignedHead { return c.Chain[len(c.Chain)-1] }

// Join makes the server a node. It comes before Serve.
func (s *Server) Join(cluster Cluster) { s.cluster = cluster }

// Identity returns the server's key and certificate.
func (s *Server) Identity() *pki.Identity { return s.identity }

var errNoCluster = status.Error(codes.FailedPrecondition, "the volume belongs to a cluster, and this server was started without --etcd")

func (s *Server) sync(ctx context.Context, id volume.ID) (*pb.Decision, error) {
	if s.cluster != nil {
		return s.cluster.Sync(ctx, id)
	}
	placement, err := s.store.Volume(id).Placement()
	if placement.Record != nil {
		return nil, errNoCluster
	}
	return nil, err
}

// checkPeer lets a node read the cluster's volumes, and no others.
func (s *Server) checkPeer(ctx context.Context, id volume.ID) error {
	caller := transport.Caller(ctx)
	if s.cluster == nil {
		return status.Errorf(codes.PermissionDenied, "%v is no node of this server's cluster", caller)
	}
	if err := s.cluster.CheckNode(ctx, caller); err != nil {
		return err
	}
	placement, err := s.store.Volume(id).Placement()
	if err == nil && placement.Record == nil {
		err = status.Errorf(codes.FailedPrecondition, "it has no piece of %s", id.Path())
	}
	return err
}

// checkPiece keeps the server from signing for a piece that is another's to hold.
func checkPiece(v store.Volume, piece int) error {
	placement, err := v.Placement()
	if err == nil && placement.Piece != piece {
		err = status.Errorf(codes.FailedPrecondition, "it does not hold piece %d of %s", piece+1, v.ID().Path())
	}
	return err
}

// place stores a chain of heads whose signature has been checked.
func (s *Server) place(ctx context.Context, c Change) error {
	last := c.Head()
	v := s.store.Volume(last.ID)
	switch placement, err := v.Placement(); {
	case err != nil:
		return err
	case (placement.Record != nil || last.Params.Shards.Spread()) && s.cluster == nil:
		return errNoCluster
	case placement.Record != nil || last.Params.Shards.Spread():
		return s.cluster.Commit(ctx, c)
	case c.Trial:
		return v.Try(c.Replaces, c.Chain)
	case s.cluster != nil:
		return s.cluster.CommitUnsharded(ctx, c)
	}
	return v.Commit(c.Replaces, c.Chain...)
}
