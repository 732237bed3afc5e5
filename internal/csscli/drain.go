package csscli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/cluster"
)

const unshardedHelp = `It refuses a node that has unsharded volumes, and names them: the cluster can't move those.`

func registerAbandon(cmd *cobra.Command, abandon *bool) {
	cmd.Flags().BoolVar(abandon, "abandon-unsharded", false, "go on although the node has unsharded volumes, which stay on its disk alone")
}

func (o *operator) drainCommand() *cobra.Command {
	var drain cluster.Drain
	var cancel, noWait bool
	cmd := &cobra.Command{
		Use:   "drain NODE",
		Short: "Move all of a node's pieces to other nodes",
		Long: `Move all of a node's pieces to other nodes, and give it no new volumes. Each piece stays where
it is until its successor has all of it. The node may be up or lost. The nodes carry
on if this command is stopped. A drain that is refused is not left in force.

` + unshardedHelp,
		Example: "  css cluster drain store-2",
		Args:    cli.Args(1, 1),
	}
	cmd.Flags().BoolVar(&cancel, "cancel", false, "let the node keep what it still has, and get new volumes again")
	cmd.Flags().BoolVar(&noWait, "no-wait", false, "return once the moves have begun")
	registerAbandon(cmd, &drain.AbandonUnsharded)
	return o.command(cmd, func(r *cluster.Registry, args []string) error {
		drain.From = args[0]
		if !cancel {
			return o.drain(cmd, r, drain, noWait)
		}
		if err := r.CancelDrain(cmd.Context(), drain.From); err != nil {
			return err
		}
		return o.say(cmd, outcome{Node: drain.From, State: "stays"}, "is not draining")
	})
}

func (o *operator) replaceCommand() *cobra.Command {
	var drain cluster.Drain
	var noWait bool
	cmd := &cobra.Command{
		Use:   "replace OLD NEW",
		Short: "Rebuild all of a node's pieces on another node",
		Long: `Drain the node OLD into NEW, which has been started with --etcd. No tenant is needed. If OLD
is down at the end, it is forgotten.

` + unshardedHelp,
		Example: "  css cluster replace store-2 store-6",
		Args:    cli.Args(2, 2),
	}
	cmd.Flags().BoolVar(&noWait, "no-wait", false, "return once the moves have begun")
	registerAbandon(cmd, &drain.AbandonUnsharded)
	return o.command(cmd, func(r *cluster.Registry, args []string) error {
		drain.From = args[0]
		drain.To = args[1]
		return o.drain(cmd, r, drain, noWait)
	})
}

func (o *operator) drain(cmd *cobra.Command, r *cluster.Registry, drain cluster.Drain, noWait bool) error {
	var left int
	var told string
	err := r.Drain(cmd.Context(), drain, func(volumes []*cluster.Volume) bool {
		left = len(volumes)
		news := drainProgress(drain.From, volumes)
		if news != told && !noWait {
			fmt.Fprintln(cmd.ErrOrStderr(), cli.Line(news))
		}
		told = news
		return !noWait
	})
	if err != nil {
		return o.refuse(cmd, err)
	}
	unsharded, err := r.Unsharded(cmd.Context(), drain.From)
	if err != nil {
		return err
	}
	if noWait && left > 0 {
		text := "is handing over " + cli.Count(uint64(left), "volume") + "; 'css cluster status' shows how far"
		return o.say(cmd, newOutcome(drain.From, "draining", unsharded), text)
	}
	if drain.To != "" {
		err := r.Forget(cmd.Context(), drain.From)
		if err == nil {
			return o.say(cmd, newOutcome(drain.From, "forgotten", unsharded), "has been replaced, and is forgotten")
		}
		if !errors.Is(err, cluster.ErrChanged) { // which means that it is up
			return err
		}
	}
	return o.say(cmd, newOutcome(drain.From, "drained", unsharded), "holds no piece any more; once it is stopped, 'css cluster forget' removes it")
}

// drainProgress counts the volumes that are left, and gives the first reason why one is stuck.
func drainProgress(from string, volumes []*cluster.Volume) string {
	news := cli.Count(uint64(len(volumes)), "volume") + " to go"
	for _, v := range volumes {
		successor := v.Placement.Incoming[v.Placement.PieceOf(from)]
		if cause := v.Repairs[successor].Error; cause != "" {
			return fmt.Sprintf("%s; %s will try %s again: %s", news, successor, v.Path(), cause)
		}
	}
	return news
}

func (o *operator) forgetCommand() *cobra.Command {
	var abandon bool
	cmd := &cobra.Command{
		Use:     "forget NODE",
		Short:   "Remove a node that is drained and stopped",
		Long:    "Remove a node that is drained and stopped.\n\n" + unshardedHelp,
		Example: "  css cluster forget store-2",
		Args:    cli.Args(1, 1),
	}
	registerAbandon(cmd, &abandon)
	return o.command(cmd, func(r *cluster.Registry, args []string) error { return o.forget(cmd, r, args[0], abandon) })
}

func (o *operator) forget(cmd *cobra.Command, r *cluster.Registry, node string, abandon bool) error {
	members, volumes, err := r.Survey(cmd.Context())
	if err != nil {
		return err
	}
	if err := members.CheckKnown(node); err != nil {
		return err
	}
	unsharded, err := r.Unsharded(cmd.Context(), node)
	if err != nil {
		return err
	}
	if len(unsharded.Paths) > 0 && !abandon {
		return o.refuse(cmd, &cluster.StrandedError{Node: node, Unsharded: unsharded})
	}
	if held := cluster.Holding(volumes, node); len(held) > 0 {
		return fmt.Errorf("%s has a piece of %s; 'css cluster drain' moves them", node, cli.Count(uint64(len(held)), "volume"))
	}
	err = r.Forget(cmd.Context(), node)
	if errors.Is(err, cluster.ErrChanged) {
		return fmt.Errorf("%s is still up; stop it first", node)
	}
	if err != nil {
		return err
	}
	return o.say(cmd, newOutcome(node, "forgotten", unsharded), "is forgotten")
}

// An outcome is what a command has done with a node. It is also its own JSON.
type outcome struct {
	Node      string   `json:"node"`
	State     string   `json:"state"`
	Unsharded []string `json:"unsharded_volumes,omitempty"`
	Unlisted  bool     `json:"unsharded_unknown,omitempty"`
}

func newOutcome(node, state string, unsharded cluster.Unsharded) outcome {
	return outcome{Node: node, State: state, Unsharded: unsharded.Paths, Unlisted: !unsharded.Listed}
}

// refuse returns err. For scripts, it first prints all the volumes that were in the way.
func (o *operator) refuse(cmd *cobra.Command, err error) error {
	var stranded *cluster.StrandedError
	if !o.json || !errors.As(err, &stranded) {
		return err
	}
	return errors.Join(err, cli.PrintJSON(cmd.OutOrStdout(), newOutcome(stranded.Node, "refused", stranded.Unsharded)))
}

func (o *operator) say(cmd *cobra.Command, result outcome, text string) error {
	node := cli.Name(result.Node)
	for _, path := range result.Unsharded {
		fmt.Fprintf(cmd.ErrOrStderr(), "warning: the unsharded volume %s has not moved, and is on the disk of %s alone\n", path, node)
	}
	if result.Unlisted {
		fmt.Fprintf(cmd.ErrOrStderr(), "warning: %s has not listed its unsharded volumes in this etcd, and none has moved; keep its disk, if it has one, until you know that it has none\n", node)
	}
	if o.json {
		return cli.PrintJSON(cmd.OutOrStdout(), result)
	}
	_, err := fmt.Fprintln(cmd.OutOrStdout(), node, text)
	return err
}
