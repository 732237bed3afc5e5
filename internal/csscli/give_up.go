package csscli

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/cluster"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

func (o *operator) giveUpCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "give-up TENANT/VOLUME",
		Short: "Give up a volume's latest version, which too few nodes have",
		Long: `Have etcd forget a volume's latest version, if too few nodes have it to read it or to
rebuild it. Until then nothing can be written to the volume. All its nodes must be up; start
those whose disks are lost on empty folders, under their old names.

It deletes no data. The tenant then runs 'tvm-agent recover', which lists what is lost.`,
		Example: "  css cluster give-up acme/default",
		Args:    cli.Args(1, 1),
	}
	force := cmd.Flags().Bool("force", false, "do so although enough nodes have a version of that number, as 'tvm-agent recover' asks if etcd's is of another history")
	return o.command(cmd, func(r *cluster.Registry, args []string) error {
		var id volume.ID
		id.Tenant, id.Volume, _ = strings.Cut(args[0], "/")
		if volume.CheckLabel("tenant", id.Tenant) != nil || volume.CheckLabel("volume", id.Volume) != nil {
			return cli.Usagef("%q is no volume; write TENANT/VOLUME, as 'css cluster status' does", args[0])
		}
		version, err := r.GiveUpHead(cmd.Context(), id, *force)
		if err != nil {
			return err
		}
		if o.json {
			return cli.PrintJSON(cmd.OutOrStdout(), struct {
				Tenant  string `json:"tenant"`
				Volume  string `json:"volume"`
				Version uint64 `json:"version"`
			}{id.Tenant, id.Volume, version})
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "version %d of %s is given up; the tenant goes on with 'tvm-agent recover'\n", version, id.Path())
		return err
	})
}
