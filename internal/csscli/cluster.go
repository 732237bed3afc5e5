package csscli

import (
	"cmp"
	"context"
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
	cmd.AddCommand(o.statusCommand(), o.checkCommand(), o.drainCommand(), o.replaceCommand(), o.forgetCommand(), o.giveUpCommand())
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
		Long: `Show which nodes are up, behind or down. For each volume, show how many more nodes it can
lose, what the checker last found on each of its nodes, and what was rebuilt. This is the
cluster's own word; a tenant's audit does not rely on it.`,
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
	volumes := slices.DeleteFunc(s.volumes, func(v *cluster.Volume) bool { return v.LatestVersion() == 0 && len(v.Findings) == 0 })
	for i, before := range volumes {
		if before.Head == nil { // etcd has lost all that the checker could audit
			continue
		}
		if err := r.Request(ctx, before.ID); err != nil {
			return nil, err
		}
		if volumes[i], err = awaitFindings(ctx, r, before.ID); err != nil {
			return nil, err
		}
	}
	return s.survey.status(volumes), nil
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
