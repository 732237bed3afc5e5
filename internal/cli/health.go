package cli

import (
	"time"

	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

// Damage is a range of a file.
type Damage struct {
	JSONName
	Offset  uint64           `json:"offset"`
	Length  uint64           `json:"length"`
	Reason  challenge.Reason `json:"reason"`
	Through string           `json:"through,omitempty"`
	Node    string           `json:"node,omitempty"`
	// Versions ascend. They are set by an audit of all versions.
	Versions []uint64 `json:"versions,omitempty"`
}

var reasons = map[challenge.Reason]string{
	challenge.Lost:       "lost or altered on the server",
	challenge.LostIndex:  "the server has lost its index",
	challenge.FalseProof: "the server's proof is false",
	challenge.Unproved:   "part of a batch whose proof is false",
}

// String describes d for people, with its name safe to print.
func (d Damage) String() string {
	what := Name(d.Bytes())
	switch {
	case d.Name == "":
		what = "every file"
	case d.Through != "":
		what += " through " + Name(d.Through)
	case d.Length > 0:
		what += ", " + Range(d.Offset, d.Length)
	}
	if len(d.Versions) > 0 {
		what += ", in " + Versions(d.Versions)
	}
	if d.Node != "" {
		what += ", on " + d.Node
	}
	return what + ": " + reasons[d.Reason]
}

// Versions returns "version 3" or "versions 1-3, 7" for ascending numbers.
func Versions(versions []uint64) string {
	if len(versions) == 1 {
		return "version " + volume.FormatVersions(versions)
	}
	return "versions " + volume.FormatVersions(versions)
}

// Time is how a moment is shown.
func Time(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// Unverified describes a node that last passed an audit then, or never if that is zero.
func Unverified(since time.Time) string {
	if since.IsZero() {
		return "unverified, and has not passed an audit yet"
	}
	return "unverified since " + Time(since)
}

// Spare says how many more losses a volume can take.
func Spare(nodes int) string {
	switch {
	case nodes > 0:
		return "it can lose " + Count(uint64(nodes), "more node")
	case nodes == 0:
		return "it can lose no more nodes"
	}
	return "it is " + Count(uint64(-nodes), "intact node") + " short of being sure to be readable"
}
