//go:build unix

package test

import (
	"syscall"
	"testing"
	"time"
)

// A removal stands for all writes that upload no block.
func TestARemovalWaitsForALateNodeThatItNeeds(t *testing.T) {
	s := startSpread(t, 4, "2+2")
	for _, node := range s.Nodes[2:] {
		s.signal(node, syscall.SIGSTOP)
	}
	thaw := time.AfterFunc(2*time.Second, func() {
		s.signal(s.Nodes[2], syscall.SIGCONT)
		s.signal(s.Nodes[3], syscall.SIGCONT)
	})
	defer thaw.Stop()
	s.agent(0, "rm", "d/etc/0", "--node-timeout", "200ms")
	s.awaitProof()
}
