//go:build unix

package test

import (
	"testing"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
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
