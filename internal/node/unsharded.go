package node

import (
	"context"
	"errors"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/holdfast-pdp/holdfast/internal/cluster"
	"github.com/holdfast-pdp/holdfast/internal/css"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// CommitUnsharded implements css.Cluster. etcd learns of a new volume before its first
// receipt, so that it knows of it even if the node never answers again.
func (n *Node) CommitUnsharded(ctx context.Context, c css.Change) error {
	v := n.store.Volume(c.Head().ID)
	latest, err := v.Latest()
	if err != nil {
		return err
	}
	if latest != nil {
		return v.Commit(c.Replaces, c.Chain...)
	}
	if err := v.Try(c.Replaces, c.Chain); err != nil {
		return err
	}
	n.listing.RLock()
	defer n.listing.RUnlock()
	err = n.registry.AddUnsharded(ctx, n.name, v.ID())
	if errors.Is(err, cluster.ErrLeaving) {
		return status.Error(codes.FailedPrecondition, "it is being drained, and takes no new volume; give --shards, or enrol with another node")
	}
	if err != nil {
		return err
	}
	return v.Commit(c.Replaces, c.Chain...)
}

// listUnsharded tells etcd which volumes live on this node alone. Some may be older than the
// node's membership, or than etcd.
func (n *Node) listUnsharded(ctx context.Context) error {
	n.listing.Lock()
	defer n.listing.Unlock()
	stored, err := n.store.Volumes()
	if err != nil {
		return err
	}
	var unsharded []volume.ID
	for _, id := range stored {
		v := n.store.Volume(id)
		placement, err := v.Placement()
		if err != nil || placement.Record != nil { // only a sharded volume has a placement to lose
			continue
		}
		latest, err := v.Latest()
		if latest != nil || err != nil { // with a damaged head it may still have data to save
			unsharded = append(unsharded, id)
		}
	}
	return n.registry.SetUnsharded(ctx, n.name, unsharded)
}
