//go:build unix

package test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"testing"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
	"github.com/holdfast-pdp/holdfast/test/rig"
)

func TestANodeThatIsBehindHasLostNoTreeNodes(t *testing.T) {
	s := startSpread(t, 4, "2+2")
	node := s.Nodes[3]
	wire := startRelay(t, s.Etcd.Address)
	node.Kill()
	Check(t, s.Enrol(t.Context(), node, wire.address))
	s.operator(0, "check")
	wire.cut.Store(true)
	s.await("it is unverified", func(status rig.Status) bool { return status.Volumes[0].Nodes[3].State == "unverified" })
	s.says(s.change(2), "version 2 is on 3 of 4 nodes")
	s.requireVerdicts(4, "iiiu", "--all-versions")
}

func TestNoSamplePassesANodeWhosePieceAGetFoundDamaged(t *testing.T) {
	s := startSpread(t, 3, "2+1")
	Check(t, s.Nodes[0].Flip("d/vm/image", 0))
	s.says(s.requireFiles(), "node-1 has lost or altered a piece")
	s.agent(3, "audit", "--confidence", "0.001", "--loss", "0.5")
}

func TestAClusterNamesTheVersionThatIsDamaged(t *testing.T) {
	s := startSpread(t, 3, "2+1")
	Check(t, s.Nodes[0].Flip("d/vm/image", 0))
	s.change(2)
	// An audit of version 1 leaves this if it is killed while it waits for node-1.
	c := challenge.Challenge{Seed: challenge.NewSeed(), Samples: 459}
	entry := Must(json.Marshal(map[string]any{
		"format":    1,
		"servers":   []any{map[string]any{"node": "node-1"}},
		"challenge": map[string]any{"version": 1, "challenge": Must(c.MarshalBinary())},
	}))
	journal := filepath.Join(s.DirOf("tvm-agent"), "volumes", "acme", "default.journal")
	Check(t, os.MkdirAll(journal, 0o700))
	Check(t, os.WriteFile(filepath.Join(journal, "killed.json"), entry, 0o600))
	if got := s.agent(3, "audit"); got.Version != 1 {
		t.Errorf("only version 1 is damaged, and the audit says %s", got.stdout)
	}
	s.requireVerdicts(0, "iii")
}

// node-1's disk from another history stands for a node that shows a head which etcd has refused.
func TestOneNodesHeadIsNotHeldAgainstTheCluster(t *testing.T) {
	s := startSpread(t, 3, "2+1")
	one := s.withoutPin()
	two := s.withoutPin()
	all := []string{s.Etcd.Dir, s.DirOf("kmc"), s.Nodes[0].Dir, s.Nodes[1].Dir, s.Nodes[2].Dir}
	cold := func(change func()) {
		s.offline(func() {
			Check(t, s.KMC.Stop())
			change()
			Check(t, s.KMC.Start(t.Context()))
		})
	}
	var toFirst, toRefused, toSecond func()
	cold(func() { toFirst = copyOf(t, all...) })
	s.change(7, one)
	cold(func() {
		toRefused = copyOf(t, s.Nodes[0].Dir)
		toFirst()
	})
	s.change(2, two)
	s.offline(func() { s.agent(4, "audit") }) // the agent keeps the KMC's head
	cold(func() {
		toSecond = copyOf(t, all...)
		toFirst()
		toRefused()
	})
	s.agent(3, "audit")
	cold(toSecond)
	s.awaitProof()
}
