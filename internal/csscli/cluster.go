package csscli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/cluster"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// An operator runs the commands that manage a cluster. They speak only to etcd.
type operator struct {
	etcdFlags
	json bool
}

func clusterCommand() *cobra.Command {
	o := new(operator)
	cmd := &cobra.Command{
		Use:   "cluster",
		Short: "Look at a cluster, and move its pieces",
		Example: `  export HOLDFAST_ETCD=https://etcd-1.example:2379
  css cluster status
  css cluster replace store-2 store-6`,
	}
	o.register(cmd.PersistentFlags())
	cmd.PersistentFlags().BoolVar(&o.json, "json", false, "print the result as JSON")
	cmd.AddCommand(o.statusCommand(), o.checkCommand(), o.drainCommand(), o.replaceCommand(), o.forgetCommand())
	return cmd
}

// command completes cmd with a function that gets the registry.
func (o *operator) command(cmd *cobra.Command, run func(r *cluster.Registry, args []string) error) *cobra.Command {
	cmd.Annotations = map[string]string{cli.NoDir: "true"}
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		registry, err := o.open()
		if err != nil {
			return err
		}
		defer registry.Close()
		return run(registry, args)
	}
	return cmd
}

func (o *operator) statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status [TENANT/VOLUME...]",
		Short: "Show the nodes, and what the checker knows of each volume",
		Long: `Show the nodes, and for each volume what the checker last found on each of its nodes, what
was rebuilt, and how many more nodes it can lose. This is the cluster's own word; a
tenant's audit does not rely on it.`,
		Example: "  css cluster status acme/default",
	}
	return o.command(cmd, func(r *cluster.Registry, paths []string) error {
		s, err := readStatus(cmd.Context(), r, paths)
		if err != nil {
			return err
		}
		return o.print(cmd.OutOrStdout(), s)
	})
}

func (o *operator) checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check [TENANT/VOLUME...]",
		Short: "Have the checker audit every node fully, now",
		Long: `Have the checker audit every node of the named volumes, or of all, fully, and wait for
what it finds. Damaged pieces are then rebuilt. It exits with 3 if it finds damage or a
rollback, and with 4 if a node is unverified.`,
		Example: "  css cluster check",
	}
	return o.command(cmd, func(r *cluster.Registry, paths []string) error {
		s, err := check(cmd.Context(), r, paths)
		if err != nil {
			return err
		}
		if err := o.print(cmd.OutOrStdout(), s); err != nil || s.Verdict == cluster.Intact {
			return err
		}
		code := map[bool]cli.ExitCode{true: cli.ExitNoVerdict, false: cli.ExitDamaged}[s.Verdict == cluster.Unverified]
		return cli.Exit(code, fmt.Errorf("the verdict is %s", s.Verdict))
	})
}

// check keeps the first finding that answers its request: a repair soon replaces it.
func check(ctx context.Context, r *cluster.Registry, paths []string) (*status, error) {
	s, err := readStatus(ctx, r, paths)
	if err != nil {
		return nil, err
	}
	volumes := slices.DeleteFunc(s.volumes, func(v *cluster.Volume) bool { return v.Head == nil && len(v.Findings) == 0 })
	for i, before := range volumes {
		if err := r.Request(ctx, before.ID); err != nil {
			return nil, err
		}
		if volumes[i], err = awaitFindings(ctx, r, before.ID); err != nil {
			return nil, err
		}
	}
	return newStatus(s.Checker, s.members, s.all, volumes), nil
}

func awaitFindings(ctx context.Context, r *cluster.Registry, id volume.ID) (*cluster.Volume, error) {
	first, requested := map[string]cluster.Finding{}, int64(0)
	for ; ; time.Sleep(50 * time.Millisecond) {
		v, err := r.Volume(ctx, id)
		if err != nil {
			return nil, err
		}
		if checker, err := r.Checker(ctx); checker == "" || v.Placement == nil {
			return nil, cmp.Or(err, fmt.Errorf("%w from the checker of %s, because no node is up", transport.ErrUnreachable, id.Path()))
		}
		requested = cmp.Or(requested, v.Requested)
		for name, f := range v.Findings {
			if _, has := first[name]; !has && f.Seen >= requested {
				first[name] = f
			}
		}
		if !slices.ContainsFunc(v.Placement.Holders, func(name string) bool { return first[name].Seen == 0 }) {
			v.Findings = first
			return v, nil
		}
	}
}

func (o *operator) drainCommand() *cobra.Command {
	var cancel, noWait bool
	cmd := &cobra.Command{
		Use:   "drain NODE",
		Short: "Move all of a node's pieces to other nodes",
		Long: `Move all of a node's pieces to other nodes, and give it no new ones. Each piece stays where
it is until its successor has all of it. The node may be up or lost. The nodes carry
on if this command is stopped.`,
		Example: "  css cluster drain store-2",
		Args:    cli.Args(1, 1),
	}
	cmd.Flags().BoolVar(&cancel, "cancel", false, "let the node keep what it still has, and get new volumes again")
	cmd.Flags().BoolVar(&noWait, "no-wait", false, "return once the moves have begun")
	return o.command(cmd, func(r *cluster.Registry, args []string) error {
		if !cancel {
			return o.drain(cmd, r, args[0], "", noWait)
		}
		if err := r.CancelDrain(cmd.Context(), args[0]); err != nil {
			return err
		}
		return o.say(cmd, args[0], "stays", "is not draining")
	})
}

func (o *operator) replaceCommand() *cobra.Command {
	var noWait bool
	cmd := &cobra.Command{
		Use:   "replace OLD NEW",
		Short: "Rebuild all of a node's pieces on another node",
		Long: `Drain the node OLD into NEW, which has been started with --etcd. No tenant is needed. If OLD
is away at the end, it is forgotten.`,
		Example: "  css cluster replace store-2 store-6",
		Args:    cli.Args(2, 2),
	}
	cmd.Flags().BoolVar(&noWait, "no-wait", false, "return once the moves have begun")
	return o.command(cmd, func(r *cluster.Registry, args []string) error { return o.drain(cmd, r, args[0], args[1], noWait) })
}

func (o *operator) drain(cmd *cobra.Command, r *cluster.Registry, from, to string, noWait bool) error {
	var left int
	var told string
	err := r.Drain(cmd.Context(), from, to, func(volumes []*cluster.Volume) bool {
		news := cli.Count(uint64(len(volumes)), "volume") + " to go"
		for _, v := range volumes {
			if name := v.Placement.Incoming[v.Placement.PieceOf(from)]; v.Repairs[name].Error != "" {
				news += fmt.Sprintf("; %s will try %s again: %s", name, v.Path(), v.Repairs[name].Error)
				break
			}
		}
		if left = len(volumes); news != told && !noWait {
			fmt.Fprintln(cmd.ErrOrStderr(), cli.Line(news))
		}
		told = news
		return !noWait
	})
	switch {
	case err != nil:
		return err
	case noWait && left > 0:
		return o.say(cmd, from, "draining", "is handing over "+cli.Count(uint64(left), "volume")+"; 'css cluster status' shows how far")
	case to != "" && r.Forget(cmd.Context(), from) == nil:
		return o.say(cmd, from, "forgotten", "has been replaced, and is forgotten")
	}
	return o.say(cmd, from, "drained", "holds no piece any more; once it is stopped, 'css cluster forget' removes it")
}

func (o *operator) forgetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "forget NODE",
		Short:   "Remove a node that is drained and stopped",
		Example: "  css cluster forget store-2",
		Args:    cli.Args(1, 1),
	}
	return o.command(cmd, func(r *cluster.Registry, args []string) error {
		s, err := readStatus(cmd.Context(), r, nil)
		if err != nil {
			return err
		}
		if _, known := s.members[args[0]]; !known {
			return fmt.Errorf("the cluster has no node %q; 'css cluster status' lists its nodes", args[0])
		} else if held := cluster.Holding(s.all, args[0]); len(held) > 0 {
			return fmt.Errorf("%s has a piece of %s; 'css cluster drain' moves them", args[0], cli.Count(uint64(len(held)), "volume"))
		}
		if err := r.Forget(cmd.Context(), args[0]); errors.Is(err, cluster.ErrChanged) {
			return fmt.Errorf("%s is still up; stop it first", args[0])
		} else if err != nil {
			return err
		}
		return o.say(cmd, args[0], "forgotten", "is forgotten")
	})
}

func (o *operator) say(cmd *cobra.Command, node, state, text string) error {
	if o.json {
		return cli.PrintJSON(cmd.OutOrStdout(), map[string]string{"node": node, "state": state})
	}
	_, err := fmt.Fprintln(cmd.OutOrStdout(), cli.Name(node), text)
	return err
}
