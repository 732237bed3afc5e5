package report

import (
	"encoding/json"
	"fmt"
	"io"
	"io/fs"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/fsmeta"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// A Listing writes entries as they come. If it fails half-way, its JSON stays
// unclosed, so that no program takes it for the whole.
type Listing struct {
	Out   io.Writer
	begun bool
}

type entry struct {
	cli.JSONName
	Kind        string `json:"kind"`
	Size        uint64 `json:"size"`
	Mode        string `json:"mode"`
	Modified    string `json:"modified"`
	Target      string `json:"target,omitempty"`
	TargetExact []byte `json:"target_base64,omitempty"`
}

// Add writes one entry.
func (l *Listing) Add(e client.Entry) error {
	out := entry{
		JSONName: cli.NameInJSON(e.Name), Kind: "file", Size: e.Size,
		Mode: fmt.Sprintf("%04o", fsmeta.UnixMode(e.Mode)), Modified: e.Modified.UTC().Format(time.RFC3339Nano),
	}
	if e.Mode.IsDir() {
		out.Kind = "folder"
	} else if e.Mode&fs.ModeSymlink != 0 {
		out.Kind = "symlink"
	}
	out.Target, out.TargetExact = cli.JSONText(e.Target)
	if l.begun {
		fmt.Fprint(l.Out, ",")
	} else {
		fmt.Fprintln(l.Out, `{"entries":[`)
	}
	l.begun = true
	return cli.PrintJSON(l.Out, out)
}

// End closes the JSON.
func (l *Listing) End(snapshot Snapshot) error {
	if !l.begun {
		fmt.Fprint(l.Out, `{"entries":[`)
	}
	fields, err := json.Marshal(snapshot)
	if err == nil {
		_, err = fmt.Fprintf(l.Out, "],%s\n", fields[1:])
	}
	return err
}
