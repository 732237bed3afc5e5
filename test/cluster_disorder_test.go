//go:build unix

package test

import (
	"context"
	"regexp"
	"slices"
	"strings"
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
	// A new agent can't tell yet whether node-1, which has signed for the volume, is of this cluster.
	s.await("one node is up", func(status rig.Status) bool { return len(status.Nodes) == 1 })
	s.says(s.agent(4, "audit", s.withoutPin()), "start the volume's nodes")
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

// node-2 comes back with a volume that has since been begun anew. It is the first at an empty
// etcd, or the snapshot is as old as it is. node-1 is in both placements.
func TestAPlacementThatWasGivenUpDoesNotLockTheVolumeOut(t *testing.T) {
	for _, etcd := range []string{"empty", "restored"} {
		t.Run(etcd, func(t *testing.T) {
			s := startSpread(t, 3, "1+1")
			snapshot := ""
			if etcd == "restored" {
				snapshot = s.saveEtcd()
			}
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
			s.loseEtcdAnd(snapshot)
			s.start(outdated)
			if etcd == "empty" {
				s.awaitStatus("etcd has lost version 1")
			}
			// Without the KMC, the holders can't put their placement back at the first try.
			s.KMC.Kill()
			s.start(holders...)
			tried := regexp.MustCompile("mending failed.*another volume by this name")
			Eventually(t, "both have tried", func() bool { return tried.MatchString(holders[0].Log()) && tried.MatchString(holders[1].Log()) })
			Check(t, s.KMC.Start(t.Context()))
			s.awaitStatus("2 of its 2 nodes are up to date", "etcd has lost version 2")
			s.recoverWithoutLoss(agent)
			s.requireFiles(agent)
		})
	}
}

// Only the three holders know of the version, and they are down again.
func TestAVolumeThatEtcdAndTheKMCHaveLostKeepsItsShards(t *testing.T) {
	s := startSpread(t, 3, "2+1")
	holders := slices.Clone(s.Nodes)
	Check(t, s.KMC.Stop())
	restoreKMC := copyOf(t, s.DirOf("kmc"))
	Check(t, s.KMC.Start(t.Context()))
	s.agent(0, "put", s.source, "--volume", "late", "--shards", "2+1")
	Check(t, s.KMC.Stop())
	restoreKMC()
	Check(t, s.KMC.Start(t.Context()))
	s.loseEtcdAnd("")
	Eventually(t, "the holders have reported", func() bool {
		time.Sleep(100 * time.Millisecond)
		return strings.Count(string(s.operator(0, "status").stdout), "3 of its 3 nodes are up to date") == 2
	})
	for _, node := range holders {
		Check(t, node.Stop())
	}
	Must(s.AddNode(t.Context()))
	Must(s.AddNode(t.Context()))
	s.says(s.agent(1, "put", s.source, "--volume", "late", "--shards", "1+1", s.withoutPin()), "its shards can't change")
	s.start(holders...)
	s.requireFiles("--volume", "late")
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

// The snapshot does not know that node-3 has taken over from node-1. The agent does.
func TestNothingIsGivenUpWhileARememberedHolderIsAway(t *testing.T) {
	s := startSpread(t, 2, "1+1")
	snapshot := s.saveEtcd()
	s.replaceWithNew("node-1")
	s.awaitProof()
	survivor := s.Node("node-3")
	survivor.Kill()
	s.loseEtcdAnd(snapshot, s.Nodes[:2]...)
	s.startEmpty(s.Nodes[:2]...)
	s.awaitRollback()
	s.says(s.agent(4, "recover", "--adopt"), "away (node-3)")

	s.start(survivor)
	s.awaitStatus("piece 1  node-3")
	s.awaitProof()
	s.requireFiles()
}

// node-2 misses that node-3 takes over from node-1, and the restored etcd then has a handover of its own.
func TestANodeKeepsItsPieceUntilTheHolderHasIt(t *testing.T) {
	s := startSpread(t, 2, "1+1")
	snapshot := s.saveEtcd()
	s.Nodes[1].Kill()
	s.replaceWithNew("node-1")
	survivor := s.Node("node-3")
	survivor.Kill()
	s.loseEtcdAnd(snapshot, s.Nodes[0])
	s.start(s.Nodes[1])
	s.replaceWithNew("node-2")
	Check(t, s.Node("node-4").Destroy())

	s.start(survivor)
	Eventually(t, "node-3 says that it keeps its piece", func() bool {
		return strings.Contains(survivor.Log(), "'css cluster replace node-1 node-3' uses this copy")
	})
	s.operator(0, "replace", "node-1", "node-3")
	s.requireFiles()
}

func TestARecoveryWithoutLossExpiresNothing(t *testing.T) {
	s := startSpread(t, 2, "1+1")
	s.agent(0, "retention", "--keep-versions", "2")
	first := s.image
	s.change(2)
	s.loseEtcdAnd("")
	s.awaitRollback()
	s.recoverWithoutLoss()
	s.agent(0, "gc")
	s.image = first
	s.requireFiles("--version", "1")
}

// giveUp repeats the command until the nodes have told etcd that they are behind.
func (s *spread) giveUp() {
	s.t.Helper()
	Eventually(s.t, "the version is given up", func() bool {
		time.Sleep(100 * time.Millisecond)
		return s.Operator(s.t.Context(), "give-up", "acme/default").Run() == nil
	})
}

// writeWithoutNode1OrKMC has another agent store versions while those two are down. node-1 stays down.
func (s *spread) writeWithoutNode1OrKMC(seeds ...byte) {
	s.t.Helper()
	known := s.image
	writer := s.secondAgent()
	s.Nodes[0].Kill()
	s.KMC.Kill()
	for _, seed := range seeds {
		s.change(seed, writer)
	}
	Check(s.t, s.KMC.Start(s.t.Context()))
	s.image = known
}

// writeUnwitnessed does the same, and then loses the disk of node-2, which stays down.
func (s *spread) writeUnwitnessed(seeds ...byte) {
	s.t.Helper()
	s.writeWithoutNode1OrKMC(seeds...)
	Check(s.t, s.Nodes[1].Destroy())
	s.start(s.Nodes[0])
}

// The only node that has version 2 is lost together with its writer.
func TestAVersionThatOnlyEtcdKnowsIsGivenUp(t *testing.T) {
	s := startSpread(t, 2, "1+1")
	s.says(s.operator(1, "give-up", "acme/default"), "enough for the others")
	s.says(s.operator(1, "give-up", "acme/other"), "no version")
	s.operator(2, "give-up", "default")
	s.writeUnwitnessed(2)
	s.awaitStatus("node-2  down")
	s.says(s.operator(1, "give-up", "acme/default"), "node-2 is down")

	s.startEmpty(s.Nodes[1])
	s.says(s.agent(4, "rm", "d/etc/0"), "css cluster give-up acme/default")
	s.giveUp()
	s.recoverWithoutLoss()
	s.awaitProof()
	s.requireFiles()
	s.agent(0, "rm", "d/etc/0")
}

// The nodes are restored to version 1. The KMC has version 2, and etcd version 3.
func TestARecoveryNamesTheHeadOfEtcdThatIsInItsWay(t *testing.T) {
	s := startSpread(t, 2, "1+1")
	first := s.image
	writer := s.withoutPin()
	var restore func()
	s.offline(func() { restore = copyOf(t, s.Nodes[0].Dir, s.Nodes[1].Dir) })
	s.awaitProof()
	s.change(2, writer)
	s.KMC.Kill()
	s.change(3, writer)
	Check(t, s.KMC.Start(t.Context()))
	s.offline(restore)
	s.awaitRollback()
	s.says(s.agent(4, "recover", "--adopt"), "css cluster give-up acme/default")

	s.giveUp()
	s.agent(0, "recover", "--adopt")
	s.awaitProof()
	s.image = first
	s.requireFiles()
}

// Too few nodes have the last versions, of which no agent that is left has heard. With 3+1 a
// write needs one of those nodes. With 2+1 it does not, and the node must not be left behind.
func TestARecoveryGivesUpVersionsThatOnlySomeNodesKnow(t *testing.T) {
	for shards, nodes := range map[string]int{"3+1": 4, "2+1": 3} {
		t.Run(shards, func(t *testing.T) {
			s := startSpread(t, nodes, shards)
			s.writeUnwitnessed(2, 3)
			s.startEmpty(s.Nodes[1])
			s.giveUp()
			s.says(s.agent(3, "recover"), "--adopt")
			s.adoptAndCheck()
			s.operator(0, "check")
		})
	}
}

// node-1 was replaced while it was down, so it still has its old piece.
func TestAFormerHolderIsASpareAfterEtcdIsLost(t *testing.T) {
	s := startSpread(t, 4, "2+2")
	s.Nodes[0].Kill()
	s.awaitStatus("node-1  down")
	s.replaceWithNew("node-1")
	s.loseEtcdAnd("", s.Nodes[1], s.Nodes[2])
	s.awaitStatus("etcd has lost version 1")
	s.start(s.Nodes[0])
	ctx, cancel := context.WithTimeout(t.Context(), 90*time.Second)
	defer cancel()
	requireExit(t, 0, s.Operator(ctx, "replace", "node-2", "node-1"))
	s.recoverWithoutLoss()
	s.requireFiles()
}
