package agentcli

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/report"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func (a *agent) rmCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "rm NAME...",
		Short: "Remove files or folders",
		Long: `Make a new version without the named files, or folders and all in them. Earlier
versions still have them. If a name matches nothing, nothing is removed.`,
		Example:           "  tvm-agent rm vm/old.img",
		Args:              cli.Args(1, -1),
		ValidArgsFunction: a.completeNames,
		RunE: func(cmd *cobra.Command, names []string) error {
			return a.withVolume(cmd, func(v *client.Volume) error {
				r, err := v.Remove(cmd.Context(), names...)
				if err != nil {
					return err
				}
				return a.report(cmd.OutOrStdout(), struct {
					report.Snapshot
					Removed uint64 `json:"removed"`
				}{a.snapshot(r.Snapshot), r.Removed}, func(w io.Writer) {
					fmt.Fprintf(w, "removed %s in version %d\n", cli.Count(r.Removed, "entry"), r.Version)
				})
			})
		},
	}
}
