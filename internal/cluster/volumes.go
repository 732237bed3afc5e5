package cluster

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/internal/wire"
)

// A Volume is all that etcd had of one at some moment. It never changes.
type Volume struct {
	volume.ID
	// Placement is nil if it is not the cluster's, and Head if it has no version. The head's
	// signature has not been checked. A record that is malformed counts as absent.
	Placement *Placement
	Head      *volume.SignedHead
	// Unreadable is set if the head is of a later release. It must not count as absent.
	Unreadable error
	Findings   map[string]Finding
	Repairs    map[string]Repair
	// Versions has the latest version of each node that says it does not have etcd's.
	Versions map[string]uint64
	// Requested is the revision of the latest request for a check, and Revision that of the
	// latest change to anything.
	Requested, Revision int64

	placementRevision, headRevision int64
}

func keyOf(id volume.ID, what string) string { return volumesKey + id.Path() + "/" + what }

func splitKey(key string) (id volume.ID, what string, ok bool) {
	id.Tenant, key, _ = strings.Cut(key, "/")
	id.Volume, what, _ = strings.Cut(key, "/")
	return id, what, volume.CheckLabel("tenant", id.Tenant) == nil && volume.CheckLabel("volume", id.Volume) == nil
}

func newVolume(id volume.ID) *Volume {
	return &Volume{ID: id, Findings: map[string]Finding{}, Repairs: map[string]Repair{}, Versions: map[string]uint64{}}
}

func (v *Volume) read(key string, kv *mvccpb.KeyValue) {
	v.Revision = max(v.Revision, kv.ModRevision)
	switch what, node, _ := strings.Cut(key, "/"); what {
	case "placement":
		v.Placement, _ = ParsePlacement(kv.Value)
		v.placementRevision = kv.ModRevision
	case "head":
		if chain, err := volume.ParseChain(v.ID, [][]byte{kv.Value}); err == nil {
			v.Head = chain[0]
		} else if errors.Is(err, wire.ErrNewer) {
			v.Unreadable = fmt.Errorf("etcd's record of %s: %w", v.Path(), err)
		}
		v.headRevision = kv.ModRevision
	case "request":
		v.Requested = kv.ModRevision
	case "finding":
		if f := (Finding{Revision: kv.ModRevision}); json.Unmarshal(kv.Value, &f) == nil && slices.Contains(States, f.State) {
			v.Findings[node] = f
		}
	case "repair":
		if r := (Repair{Revision: kv.ModRevision}); json.Unmarshal(kv.Value, &r) == nil {
			v.Repairs[node] = r
		}
	case "version":
		var record versionRecord
		if json.Unmarshal(kv.Value, &record) == nil {
			v.Versions[node] = record.Version
		}
	}
}

// Volume reads one volume, which need not exist.
func (r *Registry) Volume(ctx context.Context, id volume.ID) (*Volume, error) {
	v := newVolume(id)
	if _, err := r.scan(ctx, keyOf(id, ""), v.read); err != nil {
		return nil, err
	}
	return v, nil
}

// Volumes reads all volumes, in order.
func (r *Registry) Volumes(ctx context.Context) (volumes []*Volume, revision int64, _ error) {
	revision, err := r.scan(ctx, volumesKey, func(key string, kv *mvccpb.KeyValue) {
		id, what, ok := splitKey(key)
		if ok && (len(volumes) == 0 || volumes[len(volumes)-1].ID != id) {
			volumes = append(volumes, newVolume(id))
		}
		if ok {
			volumes[len(volumes)-1].read(what, kv)
		}
	})
	return volumes, revision, err
}

// Watch tells of each volume that changes after a revision, until ctx ends or etcd fails.
func (r *Registry) Watch(ctx context.Context, after int64, changed func(volume.ID)) {
	ctx, cancel := context.WithCancel(clientv3.WithRequireLeader(ctx))
	defer cancel()
	for resp := range r.client.Watch(ctx, volumesKey, clientv3.WithPrefix(), clientv3.WithRev(after+1)) {
		for _, event := range resp.Events {
			if id, _, ok := splitKey(strings.TrimPrefix(string(event.Kv.Key), volumesKey)); ok {
				changed(id)
			}
		}
	}
}

func (v *Volume) unchanged() []clientv3.Cmp {
	return []clientv3.Cmp{unchanged(keyOf(v.ID, "placement"), v.placementRevision), unchanged(keyOf(v.ID, "head"), v.headRevision)}
}

// Decide is the compare-and-swap of a head. It returns ErrChanged unless the head and the
// placement are still those of v.
func (r *Registry) Decide(ctx context.Context, v *Volume, head *volume.SignedHead) error {
	return r.change(ctx, v.unchanged(), clientv3.OpPut(keyOf(v.ID, "head"), string(head.Bytes)))
}

// Place is the same for a placement. The records of the nodes that it leaves out go with it.
func (r *Registry) Place(ctx context.Context, v *Volume, p *Placement) error {
	return r.place(ctx, v, p, v.unchanged())
}

// ErrTooMany means that a tenant has as many volumes as it may.
var ErrTooMany = errors.New("too many volumes")

// PlaceWithin is Place for a tenant that may have limit volumes. It also returns ErrChanged
// if the tenant has gained a record since they were counted.
func (r *Registry) PlaceWithin(ctx context.Context, v *Volume, p *Placement, limit int) error {
	prefix, others := volumesKey+v.Tenant+"/", 0
	counted, err := r.scan(ctx, prefix, func(key string, _ *mvccpb.KeyValue) {
		if name, what, _ := strings.Cut(key, "/"); what == "placement" && name != v.Volume {
			others++
		}
	})
	if err != nil {
		return err
	} else if others >= limit {
		return ErrTooMany
	}
	return r.place(ctx, v, p, append(v.unchanged(), clientv3.Compare(clientv3.CreateRevision(prefix), "<", counted+1).WithPrefix()))
}

func (r *Registry) place(ctx context.Context, v *Volume, p *Placement, conditions []clientv3.Cmp) error {
	ops := []clientv3.Op{clientv3.OpPut(keyOf(v.ID, "placement"), string(p.Encode()))}
	for _, name := range cmp.Or(v.Placement, p).nodes() {
		if p.PieceOf(name) < 0 && len(ops) < opsPerChange {
			for _, record := range []string{"finding/", "repair/", "version/"} {
				ops = append(ops, clientv3.OpDelete(keyOf(v.ID, record+name)))
			}
		}
	}
	return r.change(ctx, conditions, ops...)
}

// Request asks the checker for a full audit of all of a volume's nodes.
func (r *Registry) Request(ctx context.Context, id volume.ID) error {
	return r.change(ctx, nil, clientv3.OpPut(keyOf(id, "request"), "{}"))
}

// Report records what a node is doing, or has done, to mend a volume.
func (r *Registry) Report(ctx context.Context, id volume.ID, node string, repair Repair) error {
	return r.change(ctx, nil, putJSON(keyOf(id, "repair/"+node), repair))
}
