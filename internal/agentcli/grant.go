package agentcli

import (
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

type grantJSON struct {
	Tenant  string    `json:"tenant"`
	Volume  string    `json:"volume"`
	Auditor string    `json:"auditor"`
	Expires time.Time `json:"expires,omitzero"`
}

func (a *agent) grantCommand() *cobra.Command {
	life := cli.Duration(365 * 24 * time.Hour)
	cmd := &cobra.Command{
		Use:   "grant AUDITOR",
		Short: "Let an auditor audit the volume",
		Long: `Let the auditor with this name audit the volume until the grant expires. It sees names
and sizes, and can't write, download or decrypt. A new grant replaces the old one.`,
		Example: "  tvm-agent grant watchdog --for 90d",
		Args:    cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.withVolume(cmd, func(v *client.Volume) error {
				g := grantJSON{v.Tenant(), v.Name(), args[0], time.Now().Add(time.Duration(life)).UTC().Truncate(time.Second)}
				if err := v.Grant(cmd.Context(), g.Auditor, g.Expires); err != nil {
					return err
				}
				return a.report(cmd.OutOrStdout(), g, g.print)
			})
		},
	}
	cmd.Flags().Var(&life, "for", "let the grant expire after this time, as in 12h or 90d")
	return cmd
}

func (g grantJSON) print(w io.Writer) {
	fmt.Fprintf(w, "%s may audit %s/%s until %s\n", g.Auditor, g.Tenant, g.Volume, g.Expires.Format(time.RFC3339))
}

func (a *agent) revokeCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "revoke AUDITOR",
		Short:   "End an auditor's grant for the volume",
		Long:    "End an auditor's grant for the volume. The KMC refuses the auditor at once, and the\nserver within 10 seconds.",
		Example: "  tvm-agent revoke watchdog",
		Args:    cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.withVolume(cmd, func(v *client.Volume) error {
				if err := v.Revoke(cmd.Context(), args[0]); err != nil {
					return err
				}
				return a.report(cmd.OutOrStdout(), grantJSON{Tenant: v.Tenant(), Volume: v.Name(), Auditor: args[0]}, func(w io.Writer) {
					fmt.Fprintf(w, "%s may no longer audit %s/%s\n", args[0], v.Tenant(), v.Name())
				})
			})
		},
	}
}

func (a *agent) grantsCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "grants",
		Short:   "List the grants that a tenant has given, or that an auditor holds",
		Example: "  tvm-agent grants --json",
		Args:    cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.withClient(cmd, func(c *client.Client) error {
				grants, err := c.Grants(cmd.Context())
				if err != nil {
					return err
				}
				list := []grantJSON{}
				for _, g := range grants {
					list = append(list, grantJSON{g.Tenant, g.Volume, g.Auditor, g.Expires.UTC()})
				}
				return a.report(cmd.OutOrStdout(), map[string]any{"grants": list}, func(w io.Writer) {
					for _, g := range list {
						g.print(w)
					}
					if len(list) == 0 {
						fmt.Fprintln(cmd.ErrOrStderr(), "no grant is in force")
					}
				})
			})
		},
	}
}
