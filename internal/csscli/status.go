package csscli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/cluster"
)

// A status is also its own JSON.
type status struct {
	// Verdict is the worst state of any node of the volumes.
	Verdict cluster.State  `json:"verdict"`
	Checker string         `json:"checker"`
	Nodes   []nodeStatus   `json:"nodes"`
	Volumes []volumeStatus `json:"volumes"`

	members      cluster.Members
	all, volumes []*cluster.Volume
}

type nodeStatus struct {
	Name     string `json:"name"`
	Address  string `json:"address"`
	Zone     string `json:"zone"`
	Up       bool   `json:"up"`
	Draining bool   `json:"draining"`
	Volumes  int    `json:"volumes"`
}

type volumeStatus struct {
	Tenant  string        `json:"tenant"`
	Volume  string        `json:"volume"`
	Version uint64        `json:"version"`
	Shards  string        `json:"shards"`
	Spare   int           `json:"spare_nodes"`
	Nodes   []shareStatus `json:"nodes"`
}

type shareStatus struct {
	Name      string        `json:"name"`
	Piece     int           `json:"piece"` // from 1
	State     cluster.State `json:"state"`
	Verified  time.Time     `json:"verified_at,omitzero"`
	Damaged   []cli.Damage  `json:"damaged"`
	Error     string        `json:"error,omitempty"`
	Mending   bool          `json:"mending"`
	Rebuilt   uint64        `json:"rebuilt_pieces"`
	RebuiltAt time.Time     `json:"rebuilt_at,omitzero"`
	Incoming  string        `json:"moving_to,omitempty"`
}

func readStatus(ctx context.Context, r *cluster.Registry, paths []string) (*status, error) {
	members, err := r.Members(ctx)
	if err != nil {
		return nil, err
	}
	checker, errChecker := r.Checker(ctx)
	all, _, err := r.Volumes(ctx)
	if err := cmp.Or(errChecker, err); err != nil {
		return nil, err
	}
	all = slices.DeleteFunc(all, func(v *cluster.Volume) bool { return v.Placement == nil })
	for _, path := range paths {
		if !slices.ContainsFunc(all, func(v *cluster.Volume) bool { return v.Path() == path }) {
			return nil, fmt.Errorf("the cluster has no volume %q; write TENANT/VOLUME, as 'css cluster status' lists them", path)
		}
	}
	chosen := slices.DeleteFunc(slices.Clone(all), func(v *cluster.Volume) bool { return len(paths) > 0 && !slices.Contains(paths, v.Path()) })
	return newStatus(checker, members, all, chosen), nil
}

func newStatus(checker string, members cluster.Members, all, chosen []*cluster.Volume) *status {
	s := &status{Verdict: cluster.Intact, Checker: checker, Nodes: []nodeStatus{}, Volumes: []volumeStatus{}, members: members, all: all, volumes: chosen}
	for _, name := range slices.Sorted(maps.Keys(members)) {
		m := members[name]
		s.Nodes = append(s.Nodes, nodeStatus{name, m.Address, m.Zone, m.Live, m.Leaving, len(cluster.Holding(all, name))})
	}
	for _, v := range chosen {
		shown := volumeStatus{Tenant: v.Tenant, Volume: v.Volume, Shards: v.Placement.Shards().String(), Spare: v.Spare(members)}
		if v.Head != nil {
			shown.Version = v.Head.Version
		}
		for piece := range v.Placement.Holders {
			share := newShareStatus(v, piece, members)
			if shown.Nodes = append(shown.Nodes, share); slices.Index(cluster.States, share.State) > slices.Index(cluster.States, s.Verdict) && (v.Head != nil || share.State == cluster.Rollback) {
				s.Verdict = share.State
			}
		}
		s.Volumes = append(s.Volumes, shown)
	}
	return s
}

func newShareStatus(v *cluster.Volume, piece int, members cluster.Members) shareStatus {
	name, incoming := v.Placement.Holders[piece], v.Placement.Incoming[piece]
	f, repair := v.Findings[name], v.Repairs[name]
	s := shareStatus{
		Name: name, Piece: piece + 1, State: v.StateOf(name, members), Verified: f.Proved, Damaged: []cli.Damage{}, Incoming: incoming,
		Error: cmp.Or(v.Repairs[incoming].Error, repair.Error, f.Error), Mending: repair.Working, Rebuilt: repair.Pieces, RebuiltAt: repair.At,
	}
	for _, d := range f.Damage {
		s.Damaged = append(s.Damaged, cli.Damage{JSONName: cli.NameInJSON(string(d.Name)), Offset: d.Offset, Length: d.Length, Reason: d.Reason})
	}
	return s
}

func (o *operator) print(w io.Writer, s *status) error {
	if o.json {
		return cli.PrintJSON(w, s)
	}
	out := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(out, "NODE\tADDRESS\tZONE\tVOLUMES\tSTATE")
	for _, n := range s.Nodes {
		state := map[bool]string{true: "up", false: "away"}[n.Up] + map[bool]string{true: ", draining"}[n.Draining] + map[bool]string{true: ", checker"}[n.Name == s.Checker]
		fmt.Fprintf(out, "%s\t%s\t%s\t%d\t%s\n", n.Name, cli.Name(n.Address), cli.Name(cmp.Or(n.Zone, "-")), n.Volumes, state)
	}
	for _, v := range s.Volumes {
		if v.Version == 0 && v.Nodes[0].State != cluster.Rollback {
			fmt.Fprintf(out, "\n%s/%s, on %s nodes, has no version yet\n", v.Tenant, v.Volume, v.Shards)
			continue
		}
		fmt.Fprintf(out, "\n%s/%s, version %d on %s nodes: %s\n", v.Tenant, v.Volume, v.Version, v.Shards, cli.Spare(v.Spare))
		for _, n := range v.Nodes {
			n.print(out)
		}
	}
	return out.Flush()
}

func (s shareStatus) print(w io.Writer) {
	text := string(s.State)
	switch s.State {
	case cluster.Intact:
		text += " at " + cli.Time(s.Verified)
	case cluster.Unverified:
		text = cli.Unverified(s.Verified)
	}
	if s.Mending {
		text += "; mending"
	} else if s.Rebuilt > 0 {
		text += fmt.Sprintf("; rebuilt %s at %s", cli.Count(s.Rebuilt, "piece"), cli.Time(s.RebuiltAt))
	}
	if s.Incoming != "" {
		text += "; moving to " + s.Incoming
	}
	if s.Error != "" && (len(s.Damaged) == 0 || s.Mending) {
		text += " (" + cli.Line(s.Error) + ")"
	}
	fmt.Fprintf(w, "  piece %d\t%s\t%s\n", s.Piece, s.Name, text)
	for _, d := range s.Damaged {
		fmt.Fprintf(w, "\t\t  %v\n", d)
	}
}
