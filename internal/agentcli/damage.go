package agentcli

import (
	"fmt"
	"io"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

type damageJSON struct {
	cli.JSONName
	Offset  uint64           `json:"offset"`
	Length  uint64           `json:"length"`
	Reason  challenge.Reason `json:"reason"`
	Through string           `json:"through,omitempty"`
}

func damageInJSON(damage []client.Damage) []damageJSON {
	list := make([]damageJSON, len(damage))
	for i, d := range damage {
		through, _ := cli.JSONText(d.Through)
		list[i] = damageJSON{cli.NameInJSON(d.Name), d.Offset, d.Length, d.Reason, through}
	}
	return list
}

var reasons = map[challenge.Reason]string{
	challenge.Lost:       "lost or altered on the server",
	challenge.LostIndex:  "the server has lost its index",
	challenge.FalseProof: "the server's proof is false",
	challenge.Unproved:   "part of a batch whose proof is false",
}

func printDamage(w io.Writer, damage []client.Damage) {
	for _, d := range damage {
		what := cli.Name(d.Name)
		switch {
		case d.Name == "":
			what = "every file"
		case d.Through != "":
			what += " through " + cli.Name(d.Through)
		case d.Length > 0:
			what += ", " + cli.Range(d.Offset, d.Length)
		}
		fmt.Fprintf(w, "  %s: %s\n", what, reasons[d.Reason])
	}
}
