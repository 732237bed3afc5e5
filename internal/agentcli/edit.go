package agentcli

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/report"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// An edit is the arguments of a command that changes part of a stored file.
type edit struct {
	ctx                  context.Context
	name                 string
	source               io.Reader
	offset, length, size cli.Size
}

func (a *agent) editCommands() []*cobra.Command {
	e := new(edit)
	return []*cobra.Command{
		a.editCommand(e, "write NAME SOURCE --offset N", "Overwrite part of a stored file", "write vm/disk.img mbr.bin --offset 0",
			func(v *client.Volume) (*client.EditResult, error) {
				return v.WriteAt(e.ctx, e.name, uint64(e.offset), e.source)
			}, "offset"),
		a.editCommand(e, "insert NAME SOURCE --offset N", "Insert bytes into a stored file", "insert archive.tar member --offset 4MiB",
			func(v *client.Volume) (*client.EditResult, error) {
				return v.Insert(e.ctx, e.name, uint64(e.offset), e.source)
			}, "offset"),
		a.editCommand(e, "append NAME SOURCE", "Add bytes to the end of a stored file", "append logs/app.log - < today.log",
			func(v *client.Volume) (*client.EditResult, error) { return v.Append(e.ctx, e.name, e.source) }),
		a.editCommand(e, "cut NAME --offset N --length N", "Delete a range from a stored file", "cut logs/app.log --offset 0 --length 1GiB",
			func(v *client.Volume) (*client.EditResult, error) {
				return v.Cut(e.ctx, e.name, uint64(e.offset), uint64(e.length))
			}, "offset", "length"),
		a.editCommand(e, "truncate NAME --size N", "Shorten a stored file, or extend it with a hole", "truncate vm/disk.img --size 40GiB",
			func(v *client.Volume) (*client.EditResult, error) { return v.Truncate(e.ctx, e.name, uint64(e.size)) }, "size"),
	}
}

func (a *agent) editCommand(e *edit, use, short, example string, do func(*client.Volume) (*client.EditResult, error), needed ...string) *cobra.Command {
	args, long := 1, short+", as one new version.\nIt costs only the blocks that it touches, whatever the size of the file."
	if strings.Contains(use, "SOURCE") {
		args, long = 2, long+"\nSOURCE is a file with the new bytes, or - for standard input."
	}
	cmd := &cobra.Command{
		Use: use, Short: short, Long: long, Example: "  tvm-agent " + example,
		Args: cli.Args(args, args), ValidArgsFunction: a.completeNameThenPath,
		RunE: func(cmd *cobra.Command, args []string) error {
			if e.ctx, e.name = cmd.Context(), args[0]; len(args) > 1 && args[1] == "-" {
				e.source = interruptible(e.ctx, cmd.InOrStdin())
			} else if len(args) > 1 {
				f, err := os.Open(args[1])
				if err != nil {
					return err
				}
				defer f.Close()
				e.source = f
			}
			return a.withVolume(cmd, func(v *client.Volume) error {
				r, err := do(v)
				if err != nil {
					return err
				}
				return a.reportEdit(cmd.OutOrStdout(), e.name, r)
			})
		},
	}
	for _, name := range needed {
		value := map[string]*cli.Size{"offset": &e.offset, "length": &e.length, "size": &e.size}[name]
		cmd.Flags().Var(value, name, "the "+name+" in bytes, as in 4096 or 2GiB")
		_ = cmd.MarkFlagRequired(name) // the flag exists
	}
	return cmd
}

func (a *agent) reportEdit(w io.Writer, name string, r *client.EditResult) error {
	return a.report(w, struct {
		report.Snapshot
		cli.JSONName
		Size      uint64 `json:"size"`
		BytesSent uint64 `json:"bytes_sent"`
	}{a.snapshot(r.Snapshot), cli.NameInJSON(name), r.Size, r.BytesSent}, func(w io.Writer) {
		fmt.Fprintf(w, "%s has %s in version %d (sent %s)\n", cli.Name(name), cli.Count(r.Size, "byte"), r.Version, cli.Bytes(r.BytesSent))
	})
}
