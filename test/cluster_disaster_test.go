//go:build unix

package test

import (
	"context"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
	"github.com/holdfast-pdp/holdfast/test/rig"
)

// The tests here follow "After a disaster" in docs/cluster.md.

// secondAgent returns the flag for another agent, which has pinned the latest version.
func (s *spread) secondAgent() string {
	s.t.Helper()
	flag := s.withoutPin()
	s.agent(0, "ls", flag)
	return flag
}

// saveEtcd returns the path of a snapshot.
func (s *spread) saveEtcd() string {
	path := filepath.Join(s.t.TempDir(), "snapshot.db")
	config := s.Etcd.Config(s.Etcd.Address)
	s.etcdctl("--endpoints", config.Endpoints[0], "--cacert", config.CA, "--cert", config.Cert, "--key", config.Key, "snapshot", "save", path)
	return path
}

func (s *spread) etcdctl(args ...string) {
	s.t.Helper()
	requireExit(s.t, 0, exec.CommandContext(s.t.Context(), need(s.t, "etcdctl"), args...))
}

// loseEtcdAnd destroys etcd and some nodes. It starts etcd again from a snapshot, or empty if that is "".
func (s *spread) loseEtcdAnd(snapshot string, nodes ...*rig.Server) {
	s.Etcd.Kill()
	Check(s.t, os.RemoveAll(s.Etcd.Dir))
	for _, node := range nodes {
		Check(s.t, node.Destroy())
	}
	if snapshot != "" {
		s.etcdctl("snapshot", "restore", snapshot, "--data-dir", s.Etcd.Dir)
	}
	Check(s.t, s.Etcd.Start(s.t.Context()))
	if snapshot == "" {
		Check(s.t, s.AwaitRunningNodes(s.t.Context()))
	}
}

// startEmpty starts nodes on new disks, under their old names.
func (s *spread) startEmpty(nodes ...*rig.Server) {
	for _, node := range nodes {
		Check(s.t, s.Enrol(s.t.Context(), node))
	}
}

// replaceWithNew starts a node to replace another. A move that is stuck would wait for ever.
func (s *spread) replaceWithNew(old string) outcome {
	s.t.Helper()
	successor := Must(s.AddNode(s.t.Context()))
	ctx, cancel := context.WithTimeout(s.t.Context(), 90*time.Second)
	defer cancel()
	return requireExit(s.t, 0, s.Operator(ctx, "replace", old, successor.Name()))
}

// awaitStatus waits until 'css cluster status' has all these words.
func (s *spread) awaitStatus(texts ...string) {
	s.t.Helper()
	Eventually(s.t, "the status says "+strings.Join(texts, " and "), func() bool {
		time.Sleep(100 * time.Millisecond)
		status := string(s.operator(0, "status").stdout)
		for _, text := range texts {
			if !strings.Contains(status, text) {
				return false
			}
		}
		return true
	})
}

// awaitRollback waits until enough nodes are back at etcd for the agent to see what it has lost.
func (s *spread) awaitRollback() {
	s.t.Helper()
	Eventually(s.t, "the rollback shows", func() bool {
		time.Sleep(100 * time.Millisecond)
		cmd := s.command("ls")
		_ = cmd.Run() // the exit code tells
		return cmd.ProcessState.ExitCode() == 3
	})
}

// recoverWithoutLoss repeats 'recover' while it exits with 4.
func (s *spread) recoverWithoutLoss(flags ...string) {
	s.t.Helper()
	var stdout []byte
	Eventually(s.t, "the volume is recovered", func() bool {
		time.Sleep(200 * time.Millisecond)
		cmd := s.command(append([]string{"recover"}, flags...)...)
		var err error
		stdout, err = rig.Output(cmd)
		if err != nil && cmd.ProcessState.ExitCode() != 4 {
			s.t.Fatalf("%v\n%s", err, stdout)
		}
		return err == nil
	})
	var result struct {
		RolledBack bool `json:"rolled_back"`
		Lost       []json.RawMessage
	}
	Check(s.t, json.Unmarshal(stdout, &result))
	if !result.RolledBack || len(result.Lost) > 0 {
		s.t.Fatalf("want a rollback that has lost nothing, got %s", stdout)
	}
}

// withoutPin enrols another agent of the tenant, with the last node, and returns its flag.
func (s *spread) withoutPin() string {
	dir := filepath.Join(s.t.TempDir(), "agent")
	s.CSS = s.Nodes[len(s.Nodes)-1]
	Check(s.t, s.Enroll(s.t.Context(), dir, "tenant", "acme"))
	return "--dir=" + dir
}

func TestThreeOfFiveNodesOutliveEtcdAndTheOtherDisks(t *testing.T) {
	s := startSpread(t, 5, "3+2")
	first := s.image
	s.change(2)
	s.loseEtcdAnd("", s.Nodes[:2]...)
	s.awaitRollback()

	// Too early, a recovery changes nothing.
	s.says(s.agent(4, "recover", "--adopt"), "this takes 4 of the 5 nodes")
	s.startEmpty(s.Nodes[:2]...)
	s.awaitStatus("5 of its 5 nodes are up to date", "etcd has lost version 2")
	if o := s.agent(3, "audit", s.withoutPin()); o.Verdict != "rollback" {
		t.Fatalf("before the recovery, the audit says %s", o.stdout)
	}
	s.recoverWithoutLoss()
	s.awaitProof()

	s.checkStores(s.Nodes[3:]...) // so the rebuilt pieces are needed
	s.requireFiles()
	s.image = first
	s.requireFiles("--version", "1")
}

func TestNodesThatWereLostWithEtcdAreReplaced(t *testing.T) {
	for _, etcd := range []string{"empty", "restored"} {
		t.Run(etcd, func(t *testing.T) {
			s := startSpread(t, 4, "2+2")
			snapshot := ""
			if etcd == "restored" {
				snapshot = s.saveEtcd()
			}
			s.change(2)
			s.change(3)
			s.loseEtcdAnd(snapshot, s.Nodes[:2]...)
			agent := s.withoutPin()
			s.awaitStatus("2 of its 4 nodes are up to date", "etcd has lost version 3")
			s.says(s.operator(3, "check", "--json"), `"verdict":"rollback"`)
			for _, lost := range []string{"node-1", "node-2"} {
				s.says(s.replaceWithNew(lost), "forgotten")
			}
			s.agent(3, "audit", agent)
			s.recoverWithoutLoss(agent)
			s.awaitProof()
			s.checkStores(s.Nodes[2:4]...)
			s.requireFiles()
		})
	}
}

// The empty nodes are the majority, they come first, and the KMC has missed the last version.
func TestAMinorityOfWholeNodesIsEnough(t *testing.T) {
	s := startSpread(t, 3, "1+2")
	s.KMC.Kill()
	s.change(2)
	Check(t, s.KMC.Start(t.Context()))
	survivor := s.Nodes[2]
	s.loseEtcdAnd("", s.Nodes[:2]...)
	s.awaitStatus("etcd has lost version 2")
	survivor.Kill()
	s.startEmpty(s.Nodes[:2]...)

	// The two could acknowledge an empty volume, while all of it is on the third.
	s.awaitRollback()
	s.says(s.agent(4, "recover", "--adopt"), "may still be on nodes that are away")
	s.agent(3, "audit")

	s.start(survivor)
	s.recoverWithoutLoss("--adopt")
	s.awaitProof()
	s.checkStores(survivor)
	s.requireFiles()
}

// strandVersion2 leaves it on node-3 alone: node-4 misses it, and etcd and the other disks are lost.
func (s *spread) strandVersion2() {
	s.t.Helper()
	s.Nodes[3].Kill()
	s.change(2)
	s.loseEtcdAnd("", s.Nodes[:2]...)
	s.start(s.Nodes[3])
	s.startEmpty(s.Nodes[:2]...)
}

// One of the two survivors had missed version 2, so that is lost, and nothing may say otherwise.
func TestAVersionOnTooFewNodesIsReportedAsLost(t *testing.T) {
	s := startSpread(t, 4, "2+2")
	first := s.image
	s.strandVersion2()
	s.awaitStatus("1 of its 4 nodes is up to date", "fewer than 2 nodes have version 2")
	Eventually(t, "version 1 is on offer", func() bool {
		stdout, _ := s.command("recover").Output() // it exits with 3
		return strings.Contains(string(stdout), `"offered_version":1`)
	})
	s.agent(3, "audit")
	s.says(s.agent(3, "recover"), `"lost":[{"version":2`)
	Eventually(t, "version 2 is given up", func() bool { return s.command("recover", "--adopt").Run() == nil })
	s.awaitProof()
	s.image = first
	s.requireFiles()
}

func TestASnapshotOfAHistoryThatWasGivenUp(t *testing.T) {
	s := startSpread(t, 2, "1+1")
	other := s.secondAgent()
	var rollBack func()
	s.offline(func() { rollBack = copyOf(t, s.Etcd.Dir, s.Nodes[0].Dir, s.Nodes[1].Dir) })
	s.agent(0, "rm", "d/etc/0")
	s.offline(rollBack)
	s.KMC.Kill()
	s.agent(0, "rm", "d/etc/1", other) // another version 2
	snapshot := s.saveEtcd()
	Check(t, s.KMC.Start(t.Context()))
	Eventually(t, "the fork is given up", func() bool { return s.command("recover", "--adopt").Run() == nil })
	s.awaitProof()

	s.loseEtcdAnd(snapshot, s.Nodes[0])
	s.startEmpty(s.Nodes[0])
	s.awaitStatus("2 of its 2 nodes are up to date", "etcd has lost version 3")
	s.recoverWithoutLoss()
	s.awaitProof()
	s.requireFiles()
}

// With one data shard, a single node is enough to fill the others from.
func TestNoNodeFillsUpToAForgedHead(t *testing.T) {
	s := startSpread(t, 3, "1+2")
	id := volume.ID{Tenant: "acme", Volume: "default"}
	cheat, honest := s.Nodes[0], s.Nodes[1]
	Check(t, cheat.Stop())
	disk := Must(store.Open(cheat.Dir, store.Options{}))
	latest := Must(disk.Volume(id).Latest())
	next := latest.Next(time.Now(), volume.Change{})
	Check(t, disk.Volume(id).Commit(latest.Hash, Must(next.Sign(bls.NewSecretKey([32]byte{1})))))
	Check(t, disk.Close())
	s.start(cheat)

	Eventually(t, "an honest node has turned it down", func() bool { return strings.Contains(honest.Log(), "etcd has lost version 2, and fewer than 1") })
	s.awaitStatus("node-2  behind, at version 1", "node-3  behind, at version 1")
	s.requireVerdicts(3, "dii")
	s.requireFiles()
}

func TestGetWorksWhileOnlyEtcdIsBehind(t *testing.T) {
	s := startSpread(t, 3, "2+1")
	var rollNodesBack func()
	s.offline(func() { rollNodesBack = copyOf(t, s.Nodes[1].Dir, s.Nodes[2].Dir) })
	s.change(2)
	s.loseEtcdAnd("", s.Nodes[0])
	s.awaitRollback()
	s.says(s.requireFiles(), "the cluster's etcd has version 0")
	s.says(s.requireFiles(s.withoutPin()), "the cluster's etcd has version 0")
	s.agent(3, "audit")
	s.agent(3, "rm", "d/etc/0")

	// Only the KMC can confirm that the nodes have not gone back too.
	dest := filepath.Join(t.TempDir(), "image")
	s.KMC.Kill()
	s.agent(3, "get", "d/vm/image", dest)
	Check(t, s.KMC.Start(t.Context()))
	s.checkStores(s.Nodes[1:]...)
	rollNodesBack()
	s.start(s.Nodes[1:]...)
	s.says(s.agent(3, "get", "d/vm/image", dest, s.withoutPin()), "the cluster offers version 1")
}
