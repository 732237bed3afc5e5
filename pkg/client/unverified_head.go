package client

import (
	"fmt"

	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// errUnverifiedHead is about a head that the KMC once showed, and that none of the agent's keys has
// signed. It is either false, or an acknowledged version under a key that a restored KMC has
// forgotten. The agent can't tell which, so it neither blames the server nor passes it.
var errUnverifiedHead = errorf(ErrUnreachable, "a kept head can't be verified")

func (s *session) explainUnverified(head *volume.SignedHead) error {
	giveUp := "'tvm-agent recover --adopt' gives that version up"
	if s.client.IsAuditor() {
		giveUp = fmt.Sprintf("delete %s to give that version up, and run 'tvm-agent audit --all-versions --full'", s.statePath())
	}
	return errorf(errUnverifiedHead,
		"the KMC has shown a version %d of the volume %s under a key %d that this agent lacks; try again with the KMC up; "+
			"if that was restored from a backup, run any command on the agent that made the key; if the key is lost, %s",
		head.Version, s.id.Volume, head.KeyEpoch, giveUp)
}
