//go:build unix

package test

import (
	"path/filepath"
	"strings"
	"testing"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/test/rig"
)

func TestTheCheckerSeesARollbackThatHasBeenWrittenOver(t *testing.T) {
	s := startSpread(t, 2, "1+1")
	writer := s.secondAgent()
	var restore func()
	s.offline(func() { restore = copyOf(t, s.Etcd.Dir, s.Nodes[0].Dir, s.Nodes[1].Dir) })
	s.awaitProof()
	s.change(2)
	s.offline(restore)
	s.awaitRollback()
	s.KMC.Kill()
	s.change(7, writer)
	s.change(8, writer)
	Check(t, s.KMC.Start(t.Context()))

	// Only a checker that has reached the KMC again can tell that the rollback is over, or not.
	s.awaitCheck("the KMC has version 2")
	s.operator(3, "check")
}

func TestTheCheckerRemembersDamageAcrossARollback(t *testing.T) {
	s := startSpread(t, 2, "1+1")
	writeRandom(t, filepath.Join(s.source, "big"), 9, 3000*piece) // of which a sample has a sixth
	s.agent(0, "put", s.source)
	s.awaitProof()
	s.operator(0, "check")
	for _, node := range s.Nodes {
		Check(t, node.Flip("d/big", 777*piece))
	}
	s.operator(3, "check")
	snapshot := s.saveEtcd()
	s.agent(0, "rm", "d/etc/0")
	s.loseEtcdAnd(snapshot)
	s.awaitRollback()
	s.awaitCheck("the KMC has version")

	s.recoverWithoutLoss()
	s.await("the checker has found the damage again", func(status rig.Status) bool {
		nodes := status.Volumes[0].Nodes
		return nodes[0].State == "damaged" && nodes[1].State == "damaged"
	})
}

// awaitCheck asks for checks until one says text.
func (s *spread) awaitCheck(text string) {
	Eventually(s.t, "the checker says "+text, func() bool {
		out, _ := s.Operator(s.t.Context(), "check").CombinedOutput()
		return strings.Contains(string(out), text)
	})
}
