//go:build unix

package test

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/test/rig"
)

// requireNoDrain checks that no node is draining, and that no piece is moving.
func (s *spread) requireNoDrain() {
	s.t.Helper()
	status := string(s.operator(0, "status", "--json").stdout)
	if strings.Contains(status, `"draining":true`) || strings.Contains(status, "moving_to") {
		s.t.Fatalf("a drain is in force: %s", status)
	}
}

func TestARefusedDrainChangesNothing(t *testing.T) {
	s := startSpread(t, 3, "2+1")
	// This volume could move, and the other can't.
	s.agent(0, "put", s.source, "--volume", "a-pair", "--shards", "1+1")
	s.says(s.operator(1, "drain", "node-1"), "acme/default has a piece on every node")
	s.requireNoDrain()
	s.operator(1, "replace", "node-1", "node-2")
	s.requireNoDrain()
	s.agent(0, "put", s.source, "--volume", "later", "--shards", "2+1")

	// This successor still counts as up when the drain begins.
	Must(s.AddNode(t.Context())).Kill()
	s.operator(1, "drain", "node-1")
	s.requireNoDrain()
}

func TestUnshardedVolumesAreNotStranded(t *testing.T) {
	s := startSpread(t, 2, "1+1")
	home := s.Nodes[0]
	s.agent(0, "put", s.source, "--volume", "plain")
	spare := Must(s.AddNode(t.Context())).Name()
	requireRefusals := func() {
		t.Helper()
		for _, args := range [][]string{{"drain", "node-1"}, {"replace", "node-1", spare}, {"forget", "node-1"}} {
			s.says(s.operator(1, args...), "acme/plain")
			s.requireNoDrain()
		}
	}
	requireRefusals()

	// A new etcd learns of the volume from the node, and knows it while the node is away.
	s.loseEtcdAnd("")
	s.awaitStatus("acme/plain lives on node-1 alone")
	s.awaitRollback()
	s.recoverWithoutLoss()
	Check(t, home.Stop())
	requireRefusals()
	s.says(s.operator(1, "forget", "node-1", "--json"), `"unsharded_volumes":["acme/plain"]`)

	// A node that is being drained keeps serving such volumes, and takes no new one.
	s.start(home)
	s.says(s.operator(0, "drain", "node-1", "--abandon-unsharded"), "acme/plain")
	s.says(s.agent(1, "put", s.source, "--volume", "late"), "is being drained")
	s.agent(0, "rm", "d/etc/0", "--volume", "plain")
	Check(t, home.Stop())
	s.says(s.operator(1, "forget", "node-1"), "acme/plain")
	s.operator(0, "forget", "node-1", "--abandon-unsharded")
	if status := string(s.operator(0, "status").stdout); strings.Contains(status, "node-1") {
		t.Fatalf("node-1 is not forgotten:\n%s", status)
	}
}

func TestTheListOfUnshardedVolumesFollowsTheDisk(t *testing.T) {
	s := startSpread(t, 2, "1+1")
	s.agent(0, "put", s.source, "--volume", "plain")
	Check(t, s.Nodes[0].Destroy())
	s.says(s.operator(1, "drain", "node-1"), "acme/plain")
	s.startEmpty(s.Nodes[0])
	s.operator(0, "drain", "node-1", "--cancel")
	s.says(s.operator(1, "drain", "node-1"), "start another node")

	// Nothing is known of a node that a new etcd has never met, and the command says so.
	s.loseEtcdAnd("", s.Nodes[0])
	s.awaitStatus("1 of its 2 nodes is up to date")
	s.says(s.replaceWithNew("node-1"), "has not listed its unsharded volumes")
}

func TestADryRunOfRecoverCommitsNothing(t *testing.T) {
	s := startSpread(t, 2, "1+1")
	s.loseEtcdAnd("")
	s.awaitStatus("2 of its 2 nodes are up to date")
	s.awaitRollback()
	s.says(s.agent(0, "recover", "--help"), "commits a version")
	for _, args := range [][]string{{}, {"--adopt"}, {s.source}} {
		o := s.agent(3, append([]string{"recover", "--dry-run"}, args...)...)
		s.says(o, `"committed":false,"would_commit":2`)
	}
	s.says(s.agent(3, "recover", "--dry-run", "--json=false"), "would commit version 2")
	s.agent(3, "audit")
	s.says(s.agent(0, "recover", "--json=false"), "version 2, which is now committed")
	s.says(s.agent(0, "recover", "--dry-run"), `"rolled_back":false`)
}

func TestARollbackStaysOnRecordWhileTheKMCIsDown(t *testing.T) {
	s := startSpread(t, 2, "1+1")
	var rollBack func()
	s.offline(func() { rollBack = copyOf(t, s.Etcd.Dir, s.Nodes[0].Dir, s.Nodes[1].Dir) })
	s.change(2)
	s.offline(rollBack)
	s.says(s.operator(3, "check"), "which etcd has lost")
	s.KMC.Kill()
	s.says(s.operator(3, "check"), "which etcd has lost")
}

// conditions sums the JSON status up: the state of each node, of each piece, and the losses that the volume can take.
func (s *spread) conditions() string {
	var status struct {
		Nodes   []struct{ State string }
		Volumes []struct {
			CanLose int `json:"can_lose"`
			Nodes   []struct{ Condition string }
		}
	}
	Check(s.t, json.Unmarshal(s.operator(0, "status", "--json").stdout, &status))
	return fmt.Sprint(status.Nodes, status.Volumes)
}

func (s *spread) awaitConditions(want string) {
	s.t.Helper()
	s.await("the status is "+want, func(rig.Status) bool { return s.conditions() == want })
}

func TestStatusTellsDownFromBehind(t *testing.T) {
	s := startSpread(t, 4, "2+2")
	s.operator(0, "check")
	s.awaitConditions("[{up} {up} {up} {up}] [{2 [{current} {current} {current} {current}]}]")
	s.awaitStatus("it can lose 2 more nodes")

	Check(t, s.Nodes[3].Stop())
	s.change(2)
	s.awaitConditions("[{up} {up} {up} {down}] [{1 [{current} {current} {current} {down}]}]")

	// With one other node up, it can't catch up.
	Check(t, s.Nodes[0].Stop())
	Check(t, s.Nodes[1].Stop())
	s.start(s.Nodes[3])
	s.awaitConditions("[{down} {down} {up} {behind}] [{-1 [{down} {down} {current} {behind}]}]")
	s.awaitStatus("node-1  down", "node-4  behind, at version 1", "1 of its 4 nodes is up to date")

	s.start(s.Nodes[:2]...)
	s.awaitConditions("[{up} {up} {up} {up}] [{2 [{current} {current} {current} {current}]}]")

	// What the checker found on the old disk says nothing of an empty one.
	s.operator(0, "check")
	s.checkStores(s.Nodes[1:]...)
	Check(t, s.Nodes[0].Stop())
	Check(t, os.RemoveAll(s.Nodes[0].Dir))
	s.startEmpty(s.Nodes[0])
	s.awaitStatus("node-1  behind, with no version")
}
