//go:build unix

package test

import (
	"context"
	"testing"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/cluster"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/test/rig"
)

// The tests here take the steps of "After a disaster" in docs/cluster.md in the wrong order,
// or with too few whole nodes.

// The snapshot does not know that node-3 has taken over from node-1, and has the only copy.
func TestMovesBegunOnARestoredEtcdDoNotUndoAHandover(t *testing.T) {
	s := startSpread(t, 2, "1+1")
	snapshot := s.saveEtcd()
	s.replaceWithNew("node-1")
	survivor := s.Node("node-3")
	s.awaitProof()
	survivor.Kill()
	s.loseEtcdAnd(snapshot, s.Nodes[:2]...)
	for _, lost := range []string{"node-1", "node-2"} {
		s.operator(0, "replace", lost, Must(s.AddNode(t.Context())).Name(), "--no-wait")
	}

	s.start(survivor)
	s.awaitStatus("piece 1  node-3")
	s.operator(0, "replace", "node-2", "node-5")
	s.checkStores(survivor)
	s.requireFiles(s.withoutPin())
}

func TestAVolumeIsNotPlacedAnewWhileItsNodesAreAway(t *testing.T) {
	s := startSpread(t, 3, "1+1")
	survivor := s.Node("node-2")
	survivor.Kill()
	s.loseEtcdAnd("", s.Nodes[0])
	s.startEmpty(s.Nodes[0])
	s.await("two nodes are up", func(status rig.Status) bool { return len(status.Nodes) == 2 })
	s.awaitRollback()
	s.says(s.agent(4, "recover", "--adopt"), "may still be on nodes that are away (node-2)")
	s.says(s.agent(3, "recover", s.withoutPin()), "this agent does not know which nodes had it")

	// Once the node is known to be empty, the volume can begin again.
	Check(t, survivor.Destroy())
	s.startEmpty(survivor)
	s.agent(0, "recover", "--adopt", s.source)
	s.awaitProof()
	s.requireFiles()
}

// A recovery that is interrupted leaves a new placement, and no version.
func TestASurvivorReplacesAPlacementThatHoldsNothing(t *testing.T) {
	s := startSpread(t, 3, "1+1")
	survivor := s.Node("node-2")
	survivor.Kill()
	s.loseEtcdAnd("", s.Nodes[0])
	registry := Must(cluster.Open(s.Etcd.Config(s.Etcd.Address)))
	defer registry.Close()
	absent := Must(registry.Volume(t.Context(), volume.ID{Tenant: "acme", Volume: "default"}))
	Check(t, registry.Place(t.Context(), absent, &cluster.Placement{ID: "anew", Generation: 1, Data: 1, Holders: []string{"node-3", "node-1"}}))
	s.startEmpty(s.Nodes[0])

	s.start(survivor)
	s.awaitStatus("2 of its 2 nodes are up to date", "etcd has lost version 1")
	s.recoverWithoutLoss()
	s.awaitProof()
	s.checkStores(survivor)
	s.requireFiles()
}

// Three of five nodes have version 2, which takes four. Four have version 1.
func TestAVersionOnMostNodesButTooFewIsReportedAsLost(t *testing.T) {
	s := startSpread(t, 5, "4+1")
	first := s.image
	s.Nodes[4].Kill()
	s.change(2)
	s.loseEtcdAnd("", s.Nodes[0])
	s.start(s.Nodes[4])
	s.startEmpty(s.Nodes[0])
	s.awaitStatus("node-1  behind, at version 1")
	s.says(s.agent(3, "recover"), `"lost":[{"version":2`)
	s.agent(0, "recover", "--adopt")
	s.awaitProof()
	s.image = first
	s.requireFiles()
}

// node-2 comes back with a volume that has since been begun anew, and is the first at an empty etcd.
func TestAPlacementThatWasGivenUpDoesNotLockTheVolumeOut(t *testing.T) {
	s := startSpread(t, 3, "1+1")
	outdated := s.Node("node-2")
	outdated.Kill()
	s.loseEtcdAnd("", s.Nodes[0])
	s.startEmpty(s.Nodes[0])
	s.await("two nodes are up", func(status rig.Status) bool { return len(status.Nodes) == 2 })
	agent := s.withoutPin()
	s.agent(0, "recover", "--adopt", s.source, agent)

	holders := []*rig.Server{s.Nodes[0], s.Nodes[2]}
	for _, node := range holders {
		node.Kill()
	}
	s.loseEtcdAnd("")
	s.start(outdated)
	s.awaitStatus("etcd has lost version 1")
	s.start(holders...)
	s.awaitStatus("2 of its 2 nodes are up to date", "etcd has lost version 2")
	s.recoverWithoutLoss(agent)
	s.requireFiles(agent)
}

// The checker has nothing to audit, and can't ask the KMC, so no finding would ever come.
func TestACheckEndsWhileEtcdIsLostAndTheKMCIsDown(t *testing.T) {
	s := startSpread(t, 2, "1+1", "--check-interval", "1h")
	s.loseEtcdAnd("")
	s.awaitStatus("the KMC has version 1")
	s.KMC.Kill()
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	s.says(requireExit(t, 3, s.Operator(ctx, "check", "--json")), `"verdict":"rollback"`)
}
