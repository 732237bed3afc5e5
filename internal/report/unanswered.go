package report

import (
	"fmt"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// The states of an unanswered challenge.
const (
	// Pending is put again at the next audit.
	Pending = "pending"
	// Expired can't be put again, and calls for a full audit of all kept versions.
	Expired = "expired"
	// Settled has had that audit.
	Settled = "settled"
)

// An Unanswered is a challenge to which a server gave no valid answer.
type Unanswered struct {
	Version   uint64    `json:"version"`
	State     string    `json:"state"`
	Node      string    `json:"node,omitempty"`
	ExpiredAt time.Time `json:"expired_at,omitzero"`
	SettledAt time.Time `json:"settled_at,omitzero"`
}

func ofUnanswered(record []client.Unanswered) (list []Unanswered) {
	for _, u := range record {
		state := Pending
		if !u.Settled.IsZero() {
			state = Settled
		} else if !u.Expired.IsZero() {
			state = Expired
		}
		list = append(list, Unanswered{u.Version, state, u.Node, u.Expired, u.Settled})
	}
	return list
}

// String is the record for people.
func (u Unanswered) String() string {
	server := "the server"
	if u.Node != "" {
		server = cli.Name(u.Node)
	}
	what := fmt.Sprintf("%s left a challenge of version %d unanswered", server, u.Version)
	switch u.State {
	case Expired:
		return what + " until that version expired; no sample counts before 'tvm-agent audit' has checked all kept versions in full"
	case Settled:
		return what + " until that version expired; it answered for all kept versions in full at " + cli.Time(u.SettledAt)
	}
	return what + "; the next audit puts it again"
}
