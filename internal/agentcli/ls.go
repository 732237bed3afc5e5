package agentcli

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/report"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func (a *agent) lsCommand() *cobra.Command {
	var options client.ListOptions
	cmd := &cobra.Command{
		Use:   "ls [PREFIX]",
		Short: "List what is stored",
		Long: `List every file, folder and link whose name begins with PREFIX. The listing is
checked against the signed catalog, so the server can't hide or invent a name.`,
		Example: `  tvm-agent ls
  tvm-agent ls vm/ --json`,
		Args:              cli.Args(0, 1),
		ValidArgsFunction: a.completeNames,
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := checkVersion(cmd, options.Version); err != nil {
				return err
			}
			out := bufio.NewWriter(cmd.OutOrStdout())
			listing, empty := report.Listing{Out: out}, true
			err := a.withVolume(cmd, func(v *client.Volume) error {
				snapshot, err := v.List(cmd.Context(), append(args, "")[0], options, func(e client.Entry) error {
					if empty = false; a.json {
						return listing.Add(e)
					}
					return printEntry(out, e)
				})
				if err == nil && a.json {
					return listing.End(a.snapshot(snapshot))
				} else if err == nil && empty && len(args) == 0 {
					fmt.Fprintf(cmd.ErrOrStderr(), "the volume %s is empty\n", a.volume)
				}
				return err
			})
			return errors.Join(err, out.Flush())
		},
	}
	cmd.Flags().Uint64Var(&options.Version, "version", 0, "list version `N` of the volume (default the latest)")
	return cmd
}

func printEntry(w io.Writer, e client.Entry) error {
	letter, suffix := "-", ""
	switch {
	case e.Mode.IsDir():
		letter, suffix = "d", "/"
	case e.Mode&fs.ModeSymlink != 0:
		letter, suffix = "l", " -> "+cli.Name(e.Target)
	}
	_, err := fmt.Fprintf(w, "%s%s %13d %s %s%s\n", letter, e.Mode.Perm().String()[1:], e.Size, e.Modified.Format("2006-01-02 15:04"), cli.Name(e.Name), suffix)
	return err
}
