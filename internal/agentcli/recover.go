package agentcli

import (
	"cmp"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/report"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func (a *agent) recoverCommand() *cobra.Command {
	var options client.RecoverOptions
	var flags putFlags
	cmd := &cobra.Command{
		Use:   "recover [SOURCE [NAME]] [--adopt] [--dry-run]",
		Short: "Go on after a rollback",
		Long: `After a rollback, list the versions that the server has lost, and end the rollback.

If none is lost, because only a cluster's etcd was rolled back, 'recover' alone
commits a version with the same files. Otherwise it changes nothing unless it is
given SOURCE or --adopt.

With SOURCE, send again what is missing: SOURCE is stored as by 'put', on top of what
the server still has. It must cover every name that the lost versions changed.

With --adopt, accept the server's older files knowingly, and give up the lost changes
that SOURCE does not cover.

Either makes a new version after the last one that was acknowledged, which other agents
accept too. The KMC must be up.

With --dry-run it never commits, and exits with 3 if there is a rollback.`,
		Example: `  tvm-agent recover --dry-run
  tvm-agent recover /var/lib/libvirt/images vm
  tvm-agent recover --adopt`,
		Args: cli.Args(0, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			args = append(args, "", "")
			options.Source, options.Name = args[0], args[1]
			var result *client.RecoverResult
			err := a.withVolume(cmd, func(v *client.Volume) (err error) {
				if options.Put, err = flags.read(a); err == nil {
					result, err = v.Recover(cmd.Context(), options)
				}
				return err
			})
			if result == nil {
				return err
			}
			return errors.Join(err, a.reportRecovery(cmd, result))
		},
	}
	flags.register(cmd.Flags())
	cmd.Flags().BoolVar(&options.Adopt, "adopt", false, "give up the lost changes that SOURCE does not cover")
	cmd.Flags().BoolVar(&options.DryRun, "dry-run", false, "say what would be done, and commit nothing")
	return cmd
}

func (a *agent) reportRecovery(cmd *cobra.Command, r *client.RecoverResult) error {
	put := cmp.Or(r.Put, new(client.PutResult))
	a.warnUnread(cmd, put.Unread)
	return a.report(cmd.OutOrStdout(), struct {
		report.Snapshot
		RolledBack    bool          `json:"rolled_back"`
		Offered       uint64        `json:"offered_version"`
		Lost          []versionJSON `json:"lost"`
		Replaced      []versionJSON `json:"replaced,omitempty"`
		MoreMayBeLost bool          `json:"more_may_be_lost,omitempty"`
		BytesSent     uint64        `json:"bytes_sent"`
		Committed     bool          `json:"committed"`
		WouldCommit   uint64        `json:"would_commit,omitempty"`
	}{a.snapshot(r.Snapshot), r.RolledBack, r.Offered.Number, versionsInJSON(r.Lost), versionsInJSON(r.Replaced), r.MoreMayBeLost, put.BytesSent, r.RolledBack && r.Version != 0, r.WouldCommit}, func(w io.Writer) {
		if !r.RolledBack {
			fmt.Fprintf(w, "there is no rollback: the server has the latest version of the volume %s\n", a.volume)
			return
		}
		if r.Offered.Number == 0 {
			fmt.Fprintln(w, "the server offers no version at all")
		} else {
			fmt.Fprintln(w, "the server offers:")
			printVersions(w, []client.Version{r.Offered}, "")
		}
		if len(r.Lost) > 0 {
			fmt.Fprintln(w, "it has lost:")
			printVersions(w, r.Lost, "")
		}
		if r.MoreMayBeLost {
			fmt.Fprintln(w, "it may have lost versions that can't be listed, because their heads or their key are lost too")
		} else if len(r.Lost) == 0 {
			fmt.Fprintln(w, "only etcd was rolled back, and no version is lost")
		}
		if len(r.Replaced) > 0 {
			fmt.Fprintln(w, "it has since acknowledged these, of which a recovery keeps only the files of the last:")
			printVersions(w, r.Replaced, "")
		}
		switch {
		case r.WouldCommit != 0:
			fmt.Fprintf(w, "without --dry-run, this would commit version %d\n", r.WouldCommit)
		case r.Put != nil:
			fmt.Fprintf(w, "recovered as version %d, with %s stored again (sent %s)\n", r.Version, cli.Name(put.Name), cli.Bytes(put.BytesSent))
		case r.Version != 0 && len(r.Lost) == 0 && !r.MoreMayBeLost:
			fmt.Fprintf(w, "recovered as version %d, which is now committed and has the same files\n", r.Version)
		case r.Version != 0:
			fmt.Fprintf(w, "recovered as version %d, with the files that the server offered\n", r.Version)
		}
	})
}
