package csscli

import (
	"fmt"
	"io"
	"text/tabwriter"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/cluster"
)

func (o *operator) print(w io.Writer, s *status) error {
	if o.json {
		return cli.PrintJSON(w, s)
	}
	out := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(out, "NODE\tADDRESS\tZONE\tVOLUMES\tSTATE")
	for _, n := range s.Nodes {
		n.print(out, n.Name == s.Checker)
	}
	for _, v := range s.Volumes {
		v.print(out)
	}
	gap := "\n"
	for _, n := range s.Nodes {
		for _, path := range n.Unsharded {
			fmt.Fprintf(out, "%s%s lives on %s alone: it can lose no node\n", gap, path, n.Name)
			gap = ""
		}
	}
	return out.Flush()
}

func (n nodeStatus) print(w io.Writer, isChecker bool) {
	state := n.State
	if n.Behind > 0 {
		state += " on " + cli.Count(uint64(n.Behind), "volume")
	}
	if n.Draining {
		state += ", draining"
	}
	if isChecker {
		state += ", checker"
	}
	fmt.Fprintf(w, "%s\t%s\t%s\t%d\t%s\n", n.Name, cell(n.Address), cell(n.Zone), n.Volumes, state)
}

func cell(text string) string {
	if text == "" {
		return "-"
	}
	return cli.Name(text)
}

func (v volumeStatus) print(w io.Writer) {
	if v.Latest == 0 && v.verdict() != cluster.Rollback {
		fmt.Fprintf(w, "\n%s/%s, on %s nodes, has no version yet\n", v.Tenant, v.Volume, v.Shards)
		return
	}
	fmt.Fprintf(w, "\n%s/%s, version %d on %s nodes: %s\n", v.Tenant, v.Volume, v.Latest, v.Shards, cli.Spare(v.CanLose))
	verb := "are"
	if v.Current == 1 {
		verb = "is"
	}
	fmt.Fprintf(w, "  %d of its %d nodes %s up to date, and the checker has verified %d; a write takes %d\n",
		v.Current, len(v.Nodes), verb, v.Spare+v.shards.Data, v.shards.ToWrite())
	if v.Latest > v.Version {
		fmt.Fprintf(w, "  etcd has lost version %d; %s\n", v.Latest, v.nextStep())
	}
	for _, n := range v.Nodes {
		n.print(w)
	}
}

// nextStep is for a volume whose latest version etcd has lost.
func (v volumeStatus) nextStep() string {
	switch {
	case v.Current < v.shards.Data:
		return fmt.Sprintf("fewer than %d nodes have version %d and are up, so start any other that has its disk", v.shards.Data, v.Latest)
	case v.Current < v.shards.ToWrite():
		return "start or replace the nodes that are down, and let them fill; then the tenant runs 'tvm-agent recover'"
	}
	return "the tenant can run 'tvm-agent recover' now"
}

func (s shareStatus) print(w io.Writer) {
	text := string(s.State)
	switch s.State {
	case cluster.Intact:
		text += " at " + cli.Time(s.Verified)
	case cluster.Unverified:
		text = cli.Unverified(s.Verified)
	}
	switch {
	case s.Condition == cluster.Down:
		text = "down; " + text
	case s.Condition == cluster.Behind && *s.Version == 0:
		text = "behind, with no version; " + text
	case s.Condition == cluster.Behind:
		text = fmt.Sprintf("behind, at version %d; %s", *s.Version, text)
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
