package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/holdfast-pdp/holdfast/internal/volume"
)

const (
	unshardedKey = root + "unsharded/"
	// opsPerChange stays below the 128 that etcd takes by default.
	opsPerChange = 100
	// maxNamed bounds the volumes in one message.
	maxNamed = 10
)

// Unsharded are the volumes that live on one node alone. The cluster can't move them, so it
// keeps their names, to refuse to drop that node even while it is away.
type Unsharded struct {
	// Listed is false if the node has never listed them in this etcd: it runs an older release,
	// or was lost before etcd was. Then it may have more than Paths.
	Listed bool
	// Paths are as TENANT/VOLUME, in order.
	Paths []string

	revision int64
}

func unshardedOf(node string) string { return unshardedKey + node + "/" }

// Unsharded reads a node's list.
func (r *Registry) Unsharded(ctx context.Context, node string) (Unsharded, error) {
	u := Unsharded{Paths: []string{}}
	revision, err := r.scan(ctx, unshardedOf(node), func(key string, _ *mvccpb.KeyValue) {
		what, path, _ := strings.Cut(key, "/")
		id, _, valid := splitKey(path)
		switch {
		case what == "listed":
			u.Listed = true
		case what == "volume" && valid:
			u.Paths = append(u.Paths, id.Path())
		}
	})
	u.revision = revision
	return u, err
}

// ErrLeaving means that a node takes no new volume, because it is being drained.
var ErrLeaving = errors.New("the node is being drained")

// AddUnsharded adds a new volume to a node's list, or returns ErrLeaving.
func (r *Registry) AddUnsharded(ctx context.Context, node string, id volume.ID) error {
	staying := []clientv3.Cmp{unchanged(leavingKey(node), 0)}
	err := r.change(ctx, staying, clientv3.OpPut(unshardedOf(node)+"volume/"+id.Path(), "{}"))
	if errors.Is(err, ErrChanged) {
		return ErrLeaving
	}
	return err
}

// SetUnsharded replaces a node's list. It writes only what differs.
func (r *Registry) SetUnsharded(ctx context.Context, node string, ids []volume.ID) error {
	old, err := r.Unsharded(ctx, node)
	if err != nil {
		return err
	}
	prefix := unshardedOf(node) + "volume/"
	stale := map[string]bool{}
	for _, path := range old.Paths {
		stale[path] = true
	}
	var ops []clientv3.Op
	for _, id := range ids {
		if !stale[id.Path()] {
			ops = append(ops, clientv3.OpPut(prefix+id.Path(), "{}"))
		}
		delete(stale, id.Path())
	}
	for path := range stale {
		ops = append(ops, clientv3.OpDelete(prefix+path))
	}
	if !old.Listed {
		ops = append(ops, clientv3.OpPut(unshardedOf(node)+"listed", "{}"))
	}
	for some := range slices.Chunk(ops, opsPerChange) {
		if err := r.change(ctx, nil, some...); err != nil {
			return err
		}
	}
	return nil
}

// noneAdded holds while the node's list has gained no volume since u was read.
func (u Unsharded) noneAdded(node string) clientv3.Cmp {
	return clientv3.Compare(clientv3.CreateRevision(unshardedOf(node)), "<", u.revision+1).WithPrefix()
}

// String names the first volumes.
func (u Unsharded) String() string {
	if len(u.Paths) <= maxNamed {
		return strings.Join(u.Paths, ", ")
	}
	return fmt.Sprintf("%s and %d more, which 'css cluster status' lists", strings.Join(u.Paths[:maxNamed], ", "), len(u.Paths)-maxNamed)
}

// A StrandedError refuses to drop a node that has unsharded volumes.
type StrandedError struct {
	Node string
	Unsharded
}

func (e *StrandedError) Error() string {
	return fmt.Sprintf("%s has the only copy of unsharded volumes, which the cluster can't move: %v; "+
		"have their tenants 'get' the files and 'put' them into a new volume with --shards, then give --abandon-unsharded", e.Node, e.Unsharded)
}
