package agentcli

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"time"

	"github.com/spf13/cobra"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/fsmeta"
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
			l := listing{agent: a, out: out}
			err := a.withVolume(cmd, func(v *client.Volume) error {
				snapshot, err := v.List(cmd.Context(), append(args, "")[0], options, l.add)
				if err != nil {
					return err
				}
				return l.end(cmd, snapshot, len(args) == 0)
			})
			return errors.Join(err, out.Flush())
		},
	}
	cmd.Flags().Uint64Var(&options.Version, "version", 0, "list version `N` of the volume (default the latest)")
	return cmd
}

// A listing prints entries as they come. If it fails half-way, its JSON stays
// unclosed, so that no script takes it for the whole.
type listing struct {
	*agent
	out   io.Writer
	count int
}

type entryJSON struct {
	cli.JSONName
	Kind        string `json:"kind"`
	Size        uint64 `json:"size"`
	Mode        string `json:"mode"`
	Modified    string `json:"modified"`
	Target      string `json:"target,omitempty"`
	TargetExact []byte `json:"target_base64,omitempty"`
}

func (l *listing) add(e client.Entry) error {
	kind, letter, suffix := "file", "-", ""
	switch {
	case e.Mode.IsDir():
		kind, letter, suffix = "folder", "d", "/"
	case e.Mode&fs.ModeSymlink != 0:
		kind, letter, suffix = "symlink", "l", " -> "+cli.Name(e.Target)
	}
	if l.count++; !l.json {
		_, err := fmt.Fprintf(l.out, "%s%s %13d %s %s%s\n", letter, e.Mode.Perm().String()[1:], e.Size, e.Modified.Format("2006-01-02 15:04"), cli.Name(e.Name), suffix)
		return err
	}
	entry := entryJSON{
		JSONName: cli.NameInJSON(e.Name), Kind: kind, Size: e.Size,
		Mode: fmt.Sprintf("%04o", fsmeta.UnixMode(e.Mode)), Modified: e.Modified.UTC().Format(time.RFC3339Nano),
	}
	entry.Target, entry.TargetExact = cli.JSONText(e.Target)
	if l.count == 1 {
		fmt.Fprintln(l.out, `{"entries":[`)
	} else {
		fmt.Fprint(l.out, ",")
	}
	return cli.PrintJSON(l.out, entry)
}

func (l *listing) end(cmd *cobra.Command, snapshot client.Snapshot, whole bool) error {
	if !l.json {
		if l.count == 0 && whole {
			fmt.Fprintf(cmd.ErrOrStderr(), "the volume %s is empty\n", l.volume)
		}
		return nil
	}
	if l.count == 0 {
		fmt.Fprint(l.out, `{"entries":[`)
	}
	fields, err := json.Marshal(l.snapshotJSON(snapshot))
	if err == nil {
		_, err = fmt.Fprintf(l.out, "],%s\n", fields[1:])
	}
	return err
}
