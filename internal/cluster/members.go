package cluster

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// maxMemberSize bounds a node's record, which every node stores and passes on to agents.
const maxMemberSize = 1 << 10

// A Member is a node. Its name is that in its certificate, and outlasts any address.
type Member struct {
	Address string `json:"address"`
	Zone    string `json:"zone,omitempty"`
	Live    bool   `json:"-"`
	Leaving bool   `json:"-"`
}

// takesPieces reports whether the node may be given new ones.
func (m Member) takesPieces() bool { return m.Live && !m.Leaving }

// Members are by their names.
type Members map[string]Member

// CheckKnown returns an error for the operator unless the node is a member.
func (m Members) CheckKnown(name string) error {
	if _, known := m[name]; !known {
		return fmt.Errorf("the cluster has no node %q; 'css cluster status' lists its nodes", name)
	}
	return nil
}

// Members returns all nodes that have joined, and have not been forgotten.
func (r *Registry) Members(ctx context.Context) (Members, error) {
	members := Members{}
	_, err := r.scan(ctx, membersKey, func(key string, kv *mvccpb.KeyValue) {
		name, what, _ := strings.Cut(key, "/")
		m := members[name]
		if what == "node" && len(kv.Value) <= maxMemberSize {
			_ = json.Unmarshal(kv.Value, &m) // then it has no address until it joins again
		}
		if m.Live, m.Leaving = m.Live || what == "live", m.Leaving || what == "leaving"; volume.CheckLabel("server", name) == nil {
			members[name] = m
		}
	})
	return members, err
}

func leavingKey(name string) string { return membersKey + name + "/leaving" }

// SetLeaving says whether a node is to get no more volumes.
func (r *Registry) SetLeaving(ctx context.Context, name string, leaving bool) error {
	key := leavingKey(name)
	if leaving {
		return r.change(ctx, nil, clientv3.OpPut(key, "{}"))
	}
	return r.change(ctx, nil, clientv3.OpDelete(key))
}

// Forget removes a node. It returns ErrChanged if the node is live.
func (r *Registry) Forget(ctx context.Context, name string) error {
	return r.change(ctx, []clientv3.Cmp{unchanged(membersKey+name+"/live", 0)},
		clientv3.OpDelete(membersKey+name+"/", clientv3.WithPrefix()),
		clientv3.OpDelete(unshardedOf(name), clientv3.WithPrefix()))
}

// unchanged holds while a key has that revision, which is zero if it is absent.
func unchanged(key string, revision int64) clientv3.Cmp {
	return clientv3.Compare(clientv3.ModRevision(key), "=", revision)
}

// An Office is the right to record findings.
type Office struct {
	registry *Registry
	held     clientv3.Cmp
}

// Record returns ErrChanged once the office has passed on, so a checker that was frozen
// can't overwrite what its successor has found.
func (o Office) Record(ctx context.Context, id volume.ID, node string, f Finding) error {
	return o.registry.change(ctx, []clientv3.Cmp{o.held}, putJSON(keyOf(id, "finding/"+node), f))
}
