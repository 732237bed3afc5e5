//go:build unix

package test

import (
	"syscall"
	"testing"
	"time"
)

// To the agent, a node that waits for an election is like one that stands still for a while.
func TestAPutWaitsForALateNodeThatItNeeds(t *testing.T) {
	s := startSpread(t, 4, "2+2")
	for _, node := range s.Nodes[2:] {
		pid := node.Pid()
		s.signal(node, syscall.SIGSTOP)
		thaw := time.AfterFunc(2*time.Second, func() { _ = syscall.Kill(pid, syscall.SIGCONT) })
		defer thaw.Stop()
	}
	if put := s.change(2, "--node-timeout", "200ms"); put.Version != 2 {
		t.Fatalf("want version 2, got %s", put.stdout)
	}
	s.requireFiles()
	s.awaitProof()
}
