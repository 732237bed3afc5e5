package agentcli

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func (a *agent) putCommand() *cobra.Command {
	var options client.PutOptions
	var blockSize, smallLimit cli.Size
	cmd := &cobra.Command{
		Use:   "put SOURCE [NAME]",
		Short: "Store a file, a folder, a block device or standard input",
		Long: `Store SOURCE under NAME, or under its own last name, as one new version of the
volume. SOURCE is a file, a folder, a block device, or - for standard input. Only
what the server lacks is sent, so running it again is cheap and resumes an
interrupted put. It exits with 5 if some sources could not be read.`,
		Example: `  tvm-agent put /etc
  tvm-agent put /dev/vg0/snapshot vm/disk.img
  pg_dump shop | tvm-agent put - db/shop.sql`,
		Args: cli.Args(1, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			source, name := args[0], append(args, "")[1]
			if source == "-" && name == "" {
				return cli.Usagef("standard input needs a NAME")
			}
			options.BlockSize, options.SmallLimit, options.Progress = int(blockSize), int(smallLimit), a.progress.meter("put", true)
			var result *client.PutResult
			err := a.withVolume(cmd, func(v *client.Volume) (err error) {
				if options.Private = []string{a.store}; source == "-" {
					result, err = v.PutReader(cmd.Context(), interruptible(cmd.Context(), cmd.InOrStdin()), name, options)
				} else {
					result, err = v.Put(cmd.Context(), source, name, options)
				}
				return err
			})
			if result == nil {
				return err
			}
			return errors.Join(err, a.reportPut(cmd, result))
		},
	}
	flags := cmd.Flags()
	flags.BoolVar(&options.Recheck, "recheck", false, "read files that look unchanged, and heal the server's copy if it is damaged")
	flags.Var(&blockSize, "block-size", "for a new volume: the size of a block, 16KiB to 1MiB (default 128KiB)")
	flags.Var(&smallLimit, "small-limit", "for a new volume: the largest file that is audited whole (default 32KiB)")
	flags.BoolVar(&options.Unencrypted, "no-encryption", false, "for a new volume: let the server and auditors read the contents")
	return cmd
}

// interruptible returns a reader of r that does not wait past the end of ctx.
func interruptible(ctx context.Context, r io.Reader) io.Reader {
	out, in := io.Pipe()
	context.AfterFunc(ctx, func() { in.CloseWithError(context.Cause(ctx)) })
	go func() {
		_, err := io.CopyBuffer(in, struct{ io.Reader }{r}, make([]byte, 1<<20))
		in.CloseWithError(err)
	}()
	return out
}

func (a *agent) reportPut(cmd *cobra.Command, r *client.PutResult) error {
	type unread struct {
		Path  string `json:"path"`
		Exact []byte `json:"path_base64,omitempty"`
		Error string `json:"error"`
	}
	skipped := []unread{}
	for _, u := range r.Unread {
		a.warn(cmd, fmt.Sprintf("left out %s: %v", cli.Name(u.Path), u.Err))
		path, exact := cli.JSONText(u.Path)
		skipped = append(skipped, unread{path, exact, u.Err.Error()})
	}
	return a.report(cmd.OutOrStdout(), struct {
		snapshotJSON
		cli.JSONName
		Files     uint64   `json:"files"`
		Bytes     uint64   `json:"bytes"`
		Changes   uint64   `json:"changes"`
		BytesSent uint64   `json:"bytes_sent"`
		Unread    []unread `json:"unread"`
	}{a.snapshotJSON(r.Snapshot), cli.NameInJSON(r.Name), r.Files, r.Bytes, r.Changes, r.BytesSent, skipped}, func(w io.Writer) {
		outcome := "stored %s as version %d"
		if r.Changes == 0 && len(r.Unread) > 0 {
			outcome = "stored nothing new of %s; the latest version is still %d"
		} else if r.Changes == 0 {
			outcome = "%s is unchanged in version %d"
		}
		fmt.Fprintf(w, outcome+" (%s, %s; sent %s)\n", cli.Name(r.Name), r.Version, cli.Count(r.Files, "file"), cli.Bytes(r.Bytes), cli.Bytes(r.BytesSent))
	})
}
