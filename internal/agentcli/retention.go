package agentcli

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/report"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func (a *agent) retentionCommand() *cobra.Command {
	var versions uint64
	var age cli.Duration
	var all bool
	cmd := &cobra.Command{
		Use:   "retention [--keep-versions N] [--keep-for TIME] [--keep-all]",
		Short: "Show or set which versions the volume keeps",
		Long: `Show which versions the volume keeps, or set it. A new volume keeps all.

A version is kept if either rule keeps it, and the latest always is. The setting is
part of the signed volume, and takes effect at once and with every later version. A
version that it lets go can't be read again; 'gc' gives its space back.`,
		Example: `  tvm-agent retention
  tvm-agent retention --keep-versions 7 --keep-for 30d`,
		Args: cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			rule := client.Retention{Versions: versions, Age: time.Duration(age)}
			ruled := cmd.Flag("keep-versions").Changed || cmd.Flag("keep-for").Changed
			if ruled && (all || rule == client.Retention{}) {
				return cli.Usagef("give --keep-versions or --keep-for with more than zero, or --keep-all alone")
			}
			return a.withVolume(cmd, func(v *client.Volume) error {
				if ruled || all {
					if _, err := v.SetRetention(cmd.Context(), rule); err != nil {
						return err
					}
				}
				log, err := v.Log(cmd.Context(), client.LogOptions{})
				if err != nil {
					return err
				}
				return a.reportRetention(cmd.OutOrStdout(), log)
			})
		},
	}
	cmd.Flags().Uint64Var(&versions, "keep-versions", 0, "keep the latest `N` versions that changed files")
	cmd.Flags().Var(&age, "keep-for", "keep the versions that were the latest within this time, as in 12h or 30d")
	cmd.Flags().BoolVar(&all, "keep-all", false, "let no more versions go")
	return cmd
}

func (a *agent) reportRetention(w io.Writer, log *client.Log) error {
	var oldest uint64
	if len(log.Versions) > 0 {
		oldest = log.Versions[0].Number
	}
	rule := log.Retention
	return a.report(w, struct {
		report.Snapshot
		Versions uint64 `json:"keep_versions"`
		Seconds  int64  `json:"keep_for_seconds"`
		Oldest   uint64 `json:"oldest_version"`
	}{a.snapshot(log.Snapshot), rule.Versions, int64(rule.Age / time.Second), oldest}, func(w io.Writer) {
		var rules []string
		if rule.Versions > 0 {
			rules = append(rules, "the latest "+cli.Count(rule.Versions, "version"))
		}
		if age := cli.Duration(rule.Age); age > 0 {
			rules = append(rules, "those of the last "+age.String())
		}
		fmt.Fprintf(w, "the volume %s keeps %s", a.volume, cmp.Or(strings.Join(rules, " and "), "all versions"))
		if oldest > 0 {
			fmt.Fprintf(w, "; the oldest that it has is %d", oldest)
		}
		fmt.Fprintln(w)
	})
}
