package agentcli

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func (a *agent) rotateCommand() *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use:   "rotate-keys",
		Short: "Give the tenant new keys",
		Long: `Give the tenant new keys for signing, tagging and encrypting, for all of its volumes.
What is stored stays readable and auditable under the old keys, which are kept.
'put --recheck' stores a source again under the new ones.`,
		Example: "  tvm-agent rotate-keys",
		Args:    cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.withClient(cmd, func(c *client.Client) error {
				rotate := c.RotateKeys
				if force {
					rotate = c.ForceRotateKeys
				}
				r, err := rotate(cmd.Context())
				if r == nil {
					return err
				}
				asJSON := map[string]any{"key_epoch": r.Epoch, "volumes": append([]string{}, r.Volumes...), "own_keys": r.KeyFile != ""}
				return errors.Join(err, a.report(cmd.OutOrStdout(), asJSON, func(w io.Writer) {
					fmt.Fprintf(w, "the keys are now those of epoch %d, which signed %s\n", r.Epoch, cli.Count(uint64(len(r.Volumes)), "volume"))
					if r.KeyFile != "" {
						fmt.Fprintf(w, "back up %s again now, and copy it to the tenant's other agents: an older copy opens nothing any more\n", cli.Name(r.KeyFile))
					}
				}))
			})
		},
	}
	cmd.Flags().BoolVar(&force, "force", false, "with own keys: go on although a server claims to know a key that tenant.key lacks")
	return cmd
}
