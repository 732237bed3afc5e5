package agentcli

import (
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/report"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func (a *agent) logCommand() *cobra.Command {
	var options client.LogOptions
	cmd := &cobra.Command{
		Use:   "log",
		Short: "List the versions of the volume",
		Long:  "List the versions that are kept, oldest first. 'get' and 'ls' read one with --version.",
		Example: `  tvm-agent log
  tvm-agent log --all --json`,
		Args: cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.withVolume(cmd, func(v *client.Volume) error {
				log, err := v.Log(cmd.Context(), options)
				if err != nil {
					return err
				}
				return a.report(cmd.OutOrStdout(), struct {
					report.Snapshot
					Versions []versionJSON `json:"versions"`
				}{a.snapshot(log.Snapshot), versionsInJSON(log.Versions)}, func(w io.Writer) {
					if printVersions(w, log.Versions, "(not kept)"); log.Version == 0 {
						fmt.Fprintf(cmd.ErrOrStderr(), "the volume %s is empty\n", a.volume)
					}
				})
			})
		},
	}
	cmd.Flags().BoolVar(&options.All, "all", false, "list the versions that are no longer kept too")
	return cmd
}

type versionJSON struct {
	Version uint64 `json:"version"`
	Time    string `json:"time"`
	Change  string `json:"change"`
	cli.JSONName
	Entries uint64 `json:"entries"`
	Bytes   uint64 `json:"bytes"`
	Kept    bool   `json:"kept"`
}

func versionsInJSON(versions []client.Version) []versionJSON {
	list := make([]versionJSON, len(versions))
	for i, v := range versions {
		list[i] = versionJSON{v.Number, v.Time.Format(time.RFC3339Nano), v.Change, cli.NameInJSON(v.Name), v.Entries, v.Bytes, v.Kept}
	}
	return list
}

// printVersions puts mark after each version that is not kept.
func printVersions(w io.Writer, versions []client.Version, mark string) {
	for _, v := range versions {
		change := v.Change
		if v.Name != "" {
			change += " " + cli.Name(v.Name)
		}
		if !v.Kept && mark != "" {
			change += " " + mark
		}
		fmt.Fprintf(w, "%6d  %s %16s %9s  %s\n", v.Number, v.Time.Local().Format(time.DateTime), cli.Count(v.Entries, "entry"), cli.Bytes(v.Bytes), change)
	}
}
