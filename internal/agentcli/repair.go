package agentcli

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/report"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func (a *agent) repairCommand() *cobra.Command {
	var options client.RepairOptions
	cmd := &cobra.Command{
		Use:   "repair SOURCE [NAME]",
		Short: "Heal the server's copy from a good local one",
		Long: `Audit NAME fully, send again from SOURCE exactly the blocks, tags and tree nodes that
are damaged, and audit again. NAME defaults as in 'put'. No file changes: whatever in
SOURCE differs from what was stored is refused.

It exits with 0 only if the last audit has proved NAME intact.`,
		Example: `  tvm-agent repair /var/lib/libvirt/images vm
  tvm-agent repair /mnt/replica/disk.img vm/disk.img`,
		Args: cli.Args(1, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.withVolume(cmd, func(v *client.Volume) error {
				options.Progress = a.progress.meter("audit", false)
				r, err := v.Repair(cmd.Context(), args[0], append(args, "")[1], options)
				if a.progress.clear(); r == nil {
					return err
				}
				return errors.Join(err, a.reportRepair(cmd.OutOrStdout(), v, r, err))
			})
		},
	}
	cmd.Flags().Uint64Var(&options.Version, "version", 0, "heal version `N` of the volume, of which SOURCE is a copy (default the latest)")
	return cmd
}

func (a *agent) reportRepair(w io.Writer, v *client.Volume, r *client.RepairResult, cause error) error {
	audit, found := report.OfAudit(v.Tenant(), v.Name(), client.AuditOptions{Full: true}, r.Audit, cause), report.OfDamage(r.Found)
	return a.report(w, struct {
		report.Audit
		Found      []cli.Damage `json:"found"`
		BlocksSent uint64       `json:"blocks_sent"`
		NodesSent  uint64       `json:"tree_nodes_sent"`
		BytesSent  uint64       `json:"bytes_sent"`
	}{audit, found, r.Blocks, r.TreeNodes, r.BytesSent}, func(w io.Writer) {
		if len(found) > 0 {
			fmt.Fprintln(w, "found:")
			printDamage(w, found)
			fmt.Fprintf(w, "sent %s and %s (%s)\n", cli.Count(r.Blocks, "block"), cli.Count(r.TreeNodes, "tree node"), cli.Bytes(r.BytesSent))
		} else if cause == nil {
			fmt.Fprintln(w, "there was nothing to repair")
		}
		printAudit(w, v.Name(), audit)
	})
}
