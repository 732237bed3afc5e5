package node

import (
	"context"

	"github.com/holdfast-pdp/holdfast/internal/cluster"
	"github.com/holdfast-pdp/holdfast/internal/css"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// lodged returns the KMC's head of a volume, or nil if it has none.
func (n *Node) lodged(ctx context.Context, id volume.ID) (*css.LodgedHead, error) {
	return n.server.Lodged(ctx, id, n.anyHead(ctx, id))
}

// anyHead finds a head of the volume to show the KMC, or nil. The checker need not hold
// the volume, and etcd may have lost its head, so the holders are asked last.
func (n *Node) anyHead(ctx context.Context, id volume.ID) *volume.SignedHead {
	if own, _ := n.store.Volume(id).Latest(); own != nil {
		return own
	}
	v, err := n.read(ctx, id)
	if err != nil {
		return nil
	}
	if v.Head != nil || v.Placement == nil {
		return v.Head
	}
	for _, name := range v.Placement.Holders {
		if head := n.peer(name, id).head(ctx, 0); head != nil {
			return head
		}
	}
	return nil
}

// descendsFromLodged reports whether etcd's head is the KMC's or follows it. A higher number is not
// enough: a cluster that was rolled back may have been written to since. If no holder shows the
// heads between the two, the answer is a yes that is not sure.
func (n *Node) descendsFromLodged(ctx context.Context, v *cluster.Volume, lodged *css.LodgedHead) (descends, isSure bool) {
	if lodged == nil {
		return true, true
	}
	if v.Version() <= lodged.Version {
		return hashOf(v.Head) == lodged.Hash, true
	}
	for _, name := range v.Placement.Holders {
		chain := n.peer(name, v.ID).chain(ctx, lodged.Version+1, v.Head)
		if chain != nil {
			return chain[0].Previous == lodged.Hash, true
		}
	}
	return true, false
}

// isAbandoned reports whether etcd's head is of a history that the tenant has since given up, as
// it may be after a restore. Version numbers can't tell, because the node's own history may be the
// one that was given up. So the KMC must have a head of the node's history that is as late.
func (n *Node) isAbandoned(ctx context.Context, s *share, decided *volume.SignedHead) bool {
	own, _ := s.Latest() // on an error it is not known to be
	if s.has(decided) || versionOf(own) < decided.Version {
		return false
	}
	lodged, _ := n.lodged(ctx, s.ID()) // nor is it without the KMC
	return lodged != nil && lodged.Version >= decided.Version && s.hasLodged(lodged)
}

// hasLodged reports whether the node's own history has the KMC's head. It holds for nil.
func (s *share) hasLodged(lodged *css.LodgedHead) bool {
	return lodged == nil || s.hasVersion(lodged.Version, lodged.Hash)
}
