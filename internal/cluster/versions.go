package cluster

import (
	"context"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// A versionRecord is a node's own word on its latest version of a volume. It exists only
// while that is not etcd's, so a write to a healthy cluster costs no more keys.
type versionRecord struct {
	Version uint64 `json:"version"`
}

// ReportVersion records that a node's latest version is earlier or later than etcd's.
func (r *Registry) ReportVersion(ctx context.Context, id volume.ID, node string, version uint64) error {
	return r.change(ctx, nil, putJSON(keyOf(id, "version/"+node), versionRecord{version}))
}

// ClearVersion records that a node has etcd's version again.
func (r *Registry) ClearVersion(ctx context.Context, id volume.ID, node string) error {
	return r.change(ctx, nil, clientv3.OpDelete(keyOf(id, "version/"+node)))
}

// Version returns that of etcd's head, or zero.
func (v *Volume) Version() uint64 {
	if v.Head == nil {
		return 0
	}
	return v.Head.Version
}

// VersionOn returns the latest version that a node has, by its own word.
func (v *Volume) VersionOn(node string) uint64 {
	if version, reported := v.Versions[node]; reported {
		return version
	}
	return v.Version()
}

// LatestVersion is later than Version if a holder says that etcd has lost a head.
func (v *Volume) LatestVersion() uint64 {
	latest := v.Version()
	if v.Placement == nil {
		return latest
	}
	for _, name := range v.Placement.Holders {
		latest = max(latest, v.VersionOn(name))
	}
	return latest
}

// A Condition says whether a holder could serve a volume's latest version now. A State, in
// contrast, is what an audit has shown.
type Condition string

// The conditions.
const (
	Current Condition = "current"
	Behind  Condition = "behind"
	Down    Condition = "down"
)

// ConditionOf returns that of a holder.
func (v *Volume) ConditionOf(node string, members Members) Condition {
	switch {
	case !members[node].Live:
		return Down
	case v.VersionOn(node) < v.LatestVersion():
		return Behind
	}
	return Current
}

// CanLose returns how many more nodes a placed volume can lose. Unlike Spare, it counts a
// current holder that the checker has not audited yet, if nothing is known against it.
func (v *Volume) CanLose(members Members) int {
	sound := 0
	for _, name := range v.Placement.Holders {
		found := v.Findings[name]
		suspect := found.HasOpenDamage() || found.State == Unverified || v.Repairs[name].Working
		if v.ConditionOf(name, members) == Current && !suspect {
			sound++
		}
	}
	return sound - v.Placement.Data
}
