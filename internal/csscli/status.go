package csscli

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/cluster"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// A status is also its own JSON.
type status struct {
	// Verdict is the worst state of any node of the volumes.
	Verdict cluster.State  `json:"verdict"`
	Checker string         `json:"checker"`
	Nodes   []nodeStatus   `json:"nodes"`
	Volumes []volumeStatus `json:"volumes"`

	survey  survey
	volumes []*cluster.Volume
}

type nodeStatus struct {
	Name    string `json:"name"`
	Address string `json:"address"`
	Zone    string `json:"zone"`
	// State is "up", "behind" or "down". One that is behind is Up too.
	State     string   `json:"state"`
	Up        bool     `json:"up"`
	Draining  bool     `json:"draining"`
	Volumes   int      `json:"volumes"`
	Behind    int      `json:"volumes_behind"`
	Unsharded []string `json:"unsharded_volumes"`
}

type volumeStatus struct {
	Tenant string `json:"tenant"`
	Volume string `json:"volume"`
	// Version is etcd's. Latest is later if etcd has lost one.
	Version uint64 `json:"version"`
	Latest  uint64 `json:"latest_version"`
	Shards  string `json:"shards"`
	Current int    `json:"current_nodes"`
	// CanLose goes by the nodes' own word, and Spare by the checker's audits.
	CanLose int           `json:"can_lose"`
	Spare   int           `json:"spare_nodes"`
	Nodes   []shareStatus `json:"nodes"`

	shards volume.Shards
}

type shareStatus struct {
	Name      string            `json:"name"`
	Piece     int               `json:"piece"` // from 1
	Condition cluster.Condition `json:"condition"`
	Version   *uint64           `json:"version,omitempty"` // unknown if it is down
	State     cluster.State     `json:"state"`
	Verified  time.Time         `json:"verified_at,omitzero"`
	Damaged   []cli.Damage      `json:"damaged"`
	Error     string            `json:"error,omitempty"`
	Mending   bool              `json:"mending"`
	Rebuilt   uint64            `json:"rebuilt_pieces"`
	RebuiltAt time.Time         `json:"rebuilt_at,omitzero"`
	Incoming  string            `json:"moving_to,omitempty"`
}

// A survey is all that etcd has of a cluster.
type survey struct {
	checker   string
	members   cluster.Members
	volumes   []*cluster.Volume
	unsharded map[string]cluster.Unsharded // by node
}

func readSurvey(ctx context.Context, r *cluster.Registry) (survey, error) {
	members, volumes, err := r.Survey(ctx)
	if err != nil {
		return survey{}, err
	}
	checker, err := r.Checker(ctx)
	if err != nil {
		return survey{}, err
	}
	unsharded := map[string]cluster.Unsharded{}
	for name := range members {
		unsharded[name], err = r.Unsharded(ctx, name)
		if err != nil {
			return survey{}, err
		}
	}
	return survey{checker, members, volumes, unsharded}, nil
}

func readStatus(ctx context.Context, r *cluster.Registry, paths []string) (*status, error) {
	all, err := readSurvey(ctx, r)
	if err != nil {
		return nil, err
	}
	for _, path := range paths {
		if !slices.ContainsFunc(all.volumes, func(v *cluster.Volume) bool { return v.Path() == path }) {
			return nil, fmt.Errorf("the cluster has no volume %q; write TENANT/VOLUME, as 'css cluster status' lists them", path)
		}
	}
	chosen := slices.DeleteFunc(slices.Clone(all.volumes), func(v *cluster.Volume) bool { return len(paths) > 0 && !slices.Contains(paths, v.Path()) })
	return all.status(chosen), nil
}

// status describes all nodes, and the chosen volumes.
func (all survey) status(chosen []*cluster.Volume) *status {
	s := &status{Verdict: cluster.Intact, Checker: all.checker, Nodes: []nodeStatus{}, Volumes: []volumeStatus{}, survey: all, volumes: chosen}
	for _, name := range slices.Sorted(maps.Keys(all.members)) {
		s.Nodes = append(s.Nodes, all.nodeStatus(name))
	}
	for _, v := range chosen {
		shown := newVolumeStatus(v, all.members)
		s.Volumes = append(s.Volumes, shown)
		s.Verdict = worse(s.Verdict, shown.verdict())
	}
	return s
}

func worse(a, b cluster.State) cluster.State {
	if slices.Index(cluster.States, b) > slices.Index(cluster.States, a) {
		return b
	}
	return a
}

func (all survey) nodeStatus(name string) nodeStatus {
	m := all.members[name]
	n := nodeStatus{Name: name, Address: m.Address, Zone: m.Zone, State: "up", Up: m.Live, Draining: m.Leaving, Unsharded: all.unsharded[name].Paths}
	for _, v := range cluster.Holding(all.volumes, name) {
		n.Volumes++
		if v.ConditionOf(name, all.members) == cluster.Behind {
			n.Behind++
		}
	}
	switch {
	case !n.Up:
		n.State = string(cluster.Down)
	case n.Behind > 0:
		n.State = string(cluster.Behind)
	}
	return n
}

func newVolumeStatus(v *cluster.Volume, members cluster.Members) volumeStatus {
	shards := v.Placement.Shards()
	shown := volumeStatus{
		Tenant: v.Tenant, Volume: v.Volume, Version: v.Version(), Latest: v.LatestVersion(),
		Shards: shards.String(), CanLose: v.CanLose(members), Spare: v.Spare(members), shards: shards,
	}
	for piece := range v.Placement.Holders {
		share := newShareStatus(v, piece, members)
		shown.Nodes = append(shown.Nodes, share)
		if share.Condition == cluster.Current {
			shown.Current++
		}
	}
	return shown
}

// verdict is Intact for a volume that has never had a version.
func (v volumeStatus) verdict() cluster.State {
	verdict := cluster.Intact
	for _, share := range v.Nodes {
		if v.Version > 0 || share.State == cluster.Rollback {
			verdict = worse(verdict, share.State)
		}
	}
	return verdict
}

func newShareStatus(v *cluster.Volume, piece int, members cluster.Members) shareStatus {
	name, incoming := v.Placement.Holders[piece], v.Placement.Incoming[piece]
	f, repair := v.Findings[name], v.Repairs[name]
	s := shareStatus{
		Name: name, Piece: piece + 1, Condition: v.ConditionOf(name, members), State: v.StateOf(name, members), Verified: f.Proved, Damaged: []cli.Damage{}, Incoming: incoming,
		Error: cmp.Or(v.Repairs[incoming].Error, repair.Error, f.Error), Mending: repair.Working, Rebuilt: repair.Pieces, RebuiltAt: repair.At,
	}
	if s.Condition != cluster.Down {
		s.Version = new(v.VersionOn(name))
	}
	for _, d := range f.Damage {
		s.Damaged = append(s.Damaged, cli.Damage{JSONName: cli.NameInJSON(string(d.Name)), Offset: d.Offset, Length: d.Length, Reason: d.Reason})
	}
	return s
}
