package node

import (
	"context"
	"errors"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/holdfast-pdp/holdfast/internal/cluster"
)

// errOtherVolume means that the node has versions from another placement than etcd's. A
// recovery places a volume anew if no node that is up knows it.
var errOtherVolume = status.Error(codes.FailedPrecondition, "it has another volume by this name than the one that etcd has placed")

// reclaim puts the node's placement in the place of etcd's other one, if etcd and the holders
// of that one have less: no version at all, as after a recovery that was interrupted, or not
// the KMC's, which this node has. Otherwise it returns errOtherVolume.
func (n *Node) reclaim(ctx context.Context, s *share) error {
	// What this node has reported is of its own placement, and must not count for the other.
	if _, reported := s.decided.Versions[n.name]; reported {
		return n.registry.ClearVersion(ctx, s.ID(), n.name) // the watch brings the volume back
	}
	if s.placement == nil {
		return errOtherVolume
	}
	if theirs := s.decided.LatestVersion(); theirs > 0 {
		lodged, err := n.lodged(ctx, s.ID())
		if err != nil {
			return errors.Join(errOtherVolume, err)
		}
		if lodged == nil || lodged.Version <= theirs || !s.hasLodged(lodged) {
			return errOtherVolume
		}
	}
	err := n.registry.Place(ctx, s.decided, s.placement)
	if errors.Is(err, cluster.ErrChanged) {
		return nil // the watch brings the volume back
	}
	if err != nil {
		return err
	}
	n.config.Log.Warn("etcd had another placement, and has been given this node's copy", "tenant", s.ID().Tenant, "volume", s.ID().Volume)
	return nil
}

// hasOtherPlacement reports whether what the node stores is of another placement than etcd's.
func (s *share) hasOtherPlacement() bool {
	stored, err := s.Placement()
	if err != nil {
		return false // a damaged record is taken to be etcd's
	}
	own, err := cluster.ParsePlacement(stored.Record)
	if err != nil {
		return false
	}
	return own.ID != s.decided.Placement.ID
}
