//go:build unix

package test

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/gofrs/flock"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
)

// These tests go past what a cluster is built to survive: more than K nodes lack the last version.

// adoptOnceFilled repeats 'recover --adopt' for as long as it says that nodes are catching up.
func (s *spread) adoptOnceFilled(args ...string) {
	s.t.Helper()
	Eventually(s.t, "the volume is recovered", func() bool {
		time.Sleep(200 * time.Millisecond)
		adopt := s.command(append([]string{"recover", "--adopt"}, args...)...)
		said, _ := adopt.CombinedOutput() // the exit code tells
		if code := adopt.ProcessState.ExitCode(); code != 0 && code != 4 {
			s.t.Fatalf("recover --adopt exits with %d: %s", code, said)
		}
		return adopt.ProcessState.Success()
	})
}

// adoptAndCheck recovers with --adopt, and requires a proof from all nodes and the expected files.
func (s *spread) adoptAndCheck() {
	s.t.Helper()
	s.adoptOnceFilled()
	s.awaitProof()
	s.requireFiles()
}

// Two nodes, which is N, have version 2. One shows it to the recovery, and the other is away.
func TestAVersionOnOneNodeIsNotOverwrittenWhileAnotherIsAway(t *testing.T) {
	s := startSpread(t, 5, "2+3")
	writer := s.secondAgent()
	s.Nodes[0].Kill()
	s.Nodes[1].Kill()
	s.KMC.Kill()
	s.change(2, writer)
	s.Nodes[3].Kill()
	s.loseEtcdAnd("", s.Nodes[2])
	Check(t, s.KMC.Start(t.Context()))
	s.start(s.Nodes[:2]...)
	s.startEmpty(s.Nodes[2])
	s.awaitStatus("etcd has lost version 2", "node-3  behind, at version 1")
	s.says(s.agent(3, "recover"), "--adopt")
	s.says(s.agent(4, "recover", "--adopt"), "node-4")

	s.start(s.Nodes[3])
	s.recoverWithoutLoss()
	s.requireFiles()
}

// etcd is restored to the version that the KMC and the pin have, so only the nodes know better.
func TestAVersionThatOnlySomeNodesKnowIsARollback(t *testing.T) {
	s := startSpread(t, 4, "3+1")
	snapshot := s.saveEtcd()
	s.writeUnwitnessed(2)
	s.loseEtcdAnd(snapshot)
	s.startEmpty(s.Nodes[1])
	s.awaitStatus("etcd has lost version 2", "node-2  behind, at version 1")
	s.says(s.requireVerdicts(4, "iiuu"), "tvm-agent recover")
	s.says(s.agent(4, "rm", "d/etc/0"), "tvm-agent recover")
	s.says(s.agent(3, "recover"), "--adopt")

	s.adoptAndCheck()
	s.agent(0, "rm", "d/etc/0")
}

func TestALaterVersionOnOneNodeCountsWhileEtcdIsDown(t *testing.T) {
	s := startSpread(t, 2, "1+1")
	s.writeWithoutNode1OrKMC(2)
	s.Etcd.Kill()
	Check(t, s.Nodes[0].Start(t.Context()))
	s.says(s.requireVerdicts(4, "iu"), "has a version 2")
}

// Without the KMC, node-3 can't replace its version 2, although the cluster has passed that.
func TestANodeIsNotAccusedOfAnotherEarlierVersion(t *testing.T) {
	s := startSpread(t, 3, "2+1")
	s.writeUnwitnessed(2)
	s.forgetNode3(1)
	s.KMC.Kill()
	s.change(9)
	s.says(s.requireVerdicts(4, "iiu", "--version", "2"), "has forgotten")
}

func TestANodeFetchesWhatItsForgottenHistoryHadLetGo(t *testing.T) {
	s := startSpread(t, 3, "2+1")
	s.agent(0, "retention", "--keep-versions", "2")
	s.awaitProof()
	s.writeUnwitnessed(2, 3, 4)
	s.forgetNode3(2)
	s.adoptOnceFilled()
	s.awaitProof()
	s.agent(0, "audit", "--all-versions", "--full")
}

// forkNode2 writes versions to node-2 alone, which then stays away while node-1 commits another
// version 2. It returns a snapshot of etcd with the first history.
func (s *spread) forkNode2(seeds ...byte) (snapshot string) {
	s.t.Helper()
	s.writeWithoutNode1OrKMC(seeds...)
	snapshot = s.saveEtcd()
	s.Nodes[1].Kill()
	s.loseEtcdAnd("")
	s.start(s.Nodes[0])
	s.recoverWithoutLoss()
	return snapshot
}

func TestTheKMCDecidesBetweenTwoHistories(t *testing.T) {
	s := startSpread(t, 2, "1+1")
	s.forkNode2(2)
	s.start(s.Nodes[1])
	s.loseEtcdAnd("")
	s.awaitRollback()
	s.adoptAndCheck()
}

// node-3 has versions 2 and 3, which etcd has forgotten. Another version 2 is acknowledged between
// the trial of a recovery and its commit.
func TestARecoveryDoesNotOverwriteAWriteThatOvertakesIt(t *testing.T) {
	s := startSpread(t, 3, "2+1")
	snapshot := s.saveEtcd()
	other := s.withoutPin()
	s.writeUnwitnessed(2, 3)
	s.loseEtcdAnd(snapshot)
	s.startEmpty(s.Nodes[1])
	s.awaitStatus("etcd has lost version 3", "node-2  behind, at version 1")

	// The recovery writes its head down after the trial, so this lock holds it up there.
	lock := flock.New(filepath.Join(s.DirOf("tvm-agent"), "volumes", "acme", "default.json.lock"))
	Check(t, lock.Lock())
	adopt := s.command("recover", "--adopt")
	Check(t, adopt.Start())
	time.Sleep(3 * time.Second) // if the trial comes later still, the test is only easier to pass
	s.change(7, other)
	Check(t, lock.Close())
	_ = adopt.Wait() // it may give node-3's versions up, or ask to be run again
	s.requireFiles(other)
}

// forgetNode3 follows writeUnwitnessed. etcd is lost, and node-3 is away while the others go on from
// the shared version. It then returns.
func (s *spread) forgetNode3(shared int) {
	s.t.Helper()
	s.loseEtcdAnd("")
	s.startEmpty(s.Nodes[1])
	s.awaitStatus(fmt.Sprint("node-2  behind, at version ", shared))
	s.Nodes[2].Kill()
	s.recoverWithoutLoss()
	s.start(s.Nodes[2])
}

func TestANodeThatReturnsWithForgottenVersionsIsNotAccused(t *testing.T) {
	for _, seeds := range [][]byte{{2}, {2, 3, 4}} {
		t.Run(fmt.Sprint(len(seeds)), func(t *testing.T) {
			s := startSpread(t, 3, "2+1")
			s.writeUnwitnessed(seeds...)
			s.forgetNode3(1)
			s.says(s.requireVerdicts(4, "iiu"), "tvm-agent recover")
			if len(seeds) == 1 {
				s.awaitStatus("2 of its 3 nodes are up to date")
				s.says(s.operator(4, "check"), "has forgotten")
			}
			s.says(s.agent(3, "recover"), "--adopt")

			s.adoptAndCheck()
			s.awaitStatus("3 of its 3 nodes are up to date")
			s.operator(0, "check")
		})
	}
}

// Nodes on new disks can't fill up past a block of version 1 that has too few good pieces.
func TestARepairUnblocksARecovery(t *testing.T) {
	s := startSpread(t, 4, "2+2")
	s.awaitProof()
	Check(t, s.Nodes[2].Flip("d/vm/image", 0))
	restoreSource := copyOf(t, s.source)
	s.change(2)
	s.awaitStatus("4 of its 4 nodes are up to date")
	s.loseEtcdAnd("", s.Nodes[:2]...)
	s.startEmpty(s.Nodes[:2]...)
	s.awaitStatus("too little to rebuild")

	restoreSource()
	s.says(s.agent(3, "repair", s.source, "--version", "1"), `"blocks_sent":1`)
	s.recoverWithoutLoss()
	s.awaitProof()
	s.requireFiles()
	s.agent(0, "audit", "--all-versions", "--full")
}

// node-4 has missed the last version, and node-3 has collected what that has let go.
func TestARecoveryBuildsOnNothingThatWasCollected(t *testing.T) {
	for _, keep := range []int{1, 2} {
		t.Run(fmt.Sprint("keep ", keep), func(t *testing.T) {
			s := startSpread(t, 4, "2+2", "--gc-grace", "0s")
			s.agent(0, "retention", "--keep-versions", fmt.Sprint(keep))
			s.change(2)
			s.awaitProof()
			readable := s.image
			s.Nodes[3].Kill()
			s.change(3)
			s.agent(0, "gc")
			s.loseEtcdAnd("", s.Nodes[:2]...)
			s.start(s.Nodes[3])
			s.startEmpty(s.Nodes[:2]...)
			s.awaitRollback()

			if keep == 1 {
				s.says(s.agent(3, "recover"), `"offered_version":0`)
				s.adoptOnceFilled(s.source)
			} else {
				s.adoptOnceFilled()
				s.image = readable
			}
			s.awaitProof()
			s.requireFiles()
		})
	}
}

// node-3 alone has version 2, and is away while that is given up. node-4 gets only its head.
func TestAGivenUpHeadIsNoCopyOfItsVersion(t *testing.T) {
	s := startSpread(t, 4, "2+2")
	first := s.image
	s.strandVersion2()
	s.awaitStatus("node-1  behind, at version 1", "node-2  behind, at version 1")
	s.Nodes[2].Kill()
	s.adoptOnceFilled()

	s.loseEtcdAnd("", s.Nodes[:2]...)
	s.start(s.Nodes[2])
	s.startEmpty(s.Nodes[:2]...)
	s.awaitRollback()
	s.adoptOnceFilled()
	s.awaitProof()
	s.image = first
	s.requireFiles()
}

// Two nodes, which is N, have version 1, and each has another version 2.
func TestNodesFillUpToWhereTwoHistoriesPart(t *testing.T) {
	s := startSpread(t, 4, "2+2")
	s.awaitProof()
	s.writeWithoutNode1OrKMC(2)
	s.loseEtcdAnd("", s.Nodes[1:3]...)
	s.start(s.Nodes[0])
	s.startEmpty(s.Nodes[1:3]...)
	s.awaitStatus("node-2  behind, at version 1", "node-3  behind, at version 1")
	s.Nodes[3].Kill()
	s.recoverWithoutLoss()
	s.start(s.Nodes[3])

	s.loseEtcdAnd("", s.Nodes[1:3]...)
	s.awaitStatus("node-1  127", "node-4  127")
	if said := s.agent(4, "recover", "--adopt").stderr; strings.Contains(said, "move their folders aside") {
		t.Errorf("the advice would take away a piece that is needed: %s", said)
	}
	s.startEmpty(s.Nodes[1:3]...)
	s.adoptAndCheck()
}

func TestTheFirstAuditSeesThatEtcdLacksAVersionThatOnlyTheNodesKnow(t *testing.T) {
	s := startSpread(t, 2, "1+1")
	snapshot := s.saveEtcd()
	s.writeWithoutNode1OrKMC(2)
	s.start(s.Nodes[0])
	s.awaitStatus("version 2", "2 of its 2 nodes are up to date")
	s.loseEtcdAnd(snapshot)
	s.awaitStatus("etcd has lost version 2", "2 of its 2 nodes are up to date")
	s.says(s.agent(3, "audit"), "etcd has version 1")
}
