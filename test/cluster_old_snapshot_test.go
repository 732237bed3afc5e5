//go:build unix

package test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
)

// In these tests etcd is restored to a head of a history that an earlier recovery has given up.

// snapshotOfAGivenUpHead leaves a cluster of 1+1 at a version 2 that the snapshot's history lacks.
func snapshotOfAGivenUpHead(t *testing.T, seeds ...byte) (s *spread, snapshot string) {
	s = startSpread(t, 2, "1+1")
	s.writeUnwitnessed(seeds...)
	snapshot = s.saveEtcd()
	s.startEmpty(s.Nodes[1])
	s.giveUp()
	s.recoverWithoutLoss()
	s.awaitProof()
	return s, snapshot
}

// followRecovery repeats 'recover --adopt' until it works, and runs each give-up that it names.
func (s *spread) followRecovery() {
	s.t.Helper()
	Eventually(s.t, "the volume is recovered", func() bool {
		time.Sleep(200 * time.Millisecond)
		said, err := s.command("recover", "--adopt").CombinedOutput()
		for _, command := range []string{"give-up --force acme/default", "give-up acme/default"} {
			if strings.Contains(string(said), command) {
				_ = s.Operator(s.t.Context(), strings.Fields(command)...).Run() // a node may not be back yet
				break
			}
		}
		return err == nil
	})
	s.awaitProof()
	s.requireFiles()
	s.agent(0, "rm", "d/etc/0")
}

func TestNodesPassAGivenUpHeadOfEtcd(t *testing.T) {
	s, snapshot := snapshotOfAGivenUpHead(t, 2)
	s.loseEtcdAnd(snapshot)
	s.awaitRollback()
	s.says(s.agent(3, "recover"), "--adopt")
	s.adoptAndCheck()
}

func TestAHigherGivenUpHeadOfEtcdIsNotOverlooked(t *testing.T) {
	s, snapshot := snapshotOfAGivenUpHead(t, 2, 3)
	s.loseEtcdAnd(snapshot)
	s.awaitStatus("node-1  behind", "node-2  behind")
	s.says(s.agent(4, "audit"), "give-up")
	s.says(s.agent(4, "recover"), "give-up")
	s.followRecovery()
}

func TestAGivenUpHeadOfEtcdIsRemovedWhenTheLastVersionIsLostToo(t *testing.T) {
	s, snapshot := snapshotOfAGivenUpHead(t, 2)
	s.change(3)
	s.awaitProof()
	readable := s.image
	s.Nodes[1].Kill()
	s.change(4)
	s.image = readable
	s.loseEtcdAnd(snapshot, s.Nodes[0])
	s.start(s.Nodes[1])
	s.startEmpty(s.Nodes[0])
	s.awaitRollback()
	s.followRecovery()
}

func TestEmptyNodesFillOnceAGivenUpHeadOfEtcdIsRemoved(t *testing.T) {
	s := startSpread(t, 3, "1+2")
	s.writeWithoutNode1OrKMC(2)
	snapshot := s.saveEtcd()
	Check(t, s.Nodes[1].Destroy())
	Check(t, s.Nodes[2].Destroy())
	s.start(s.Nodes[0])
	s.startEmpty(s.Nodes[1:]...)
	s.followRecovery()
	s.change(5)
	s.awaitProof()

	s.loseEtcdAnd(snapshot, s.Nodes[1:]...)
	s.startEmpty(s.Nodes[1:]...)
	s.awaitRollback()
	s.followRecovery()
}

// node-3 has the history of etcd's head, which is longer than the KMC's.
func TestEtcdAndOneNodeDoNotOutvoteTheKMC(t *testing.T) {
	s := startSpread(t, 3, "2+1")
	s.writeUnwitnessed(2, 3)
	snapshot := s.saveEtcd()
	s.forgetNode3(1)
	s.loseEtcdAnd(snapshot)
	s.awaitStatus("node-1  behind", "node-2  behind")
	s.agent(3, "audit")
	s.followRecovery()
}

// node-2 has the history of etcd's head, which is as long as the KMC's, or longer.
func TestARecoveryKeepsWhatCanBeReadOfTheKMCsHistory(t *testing.T) {
	for _, lodged := range []int{2, 3} {
		t.Run(fmt.Sprint(lodged), func(t *testing.T) {
			s := startSpread(t, 2, "1+1")
			snapshot := s.forkNode2(2, 3)
			if lodged == 3 {
				s.change(7)
			}
			s.loseEtcdAnd(snapshot)
			s.start(s.Nodes[1])
			s.awaitStatus("node-1  127", "node-2  127")
			s.followRecovery()
			s.requireFiles("--version", fmt.Sprint(lodged))
		})
	}
}

// The KMC's versions are on node-2. While both are down, etcd is restored, and another agent writes to node-1.
func TestAForkAfterARestoreIsARollbackThatNeedsConsent(t *testing.T) {
	for name, seeds := range map[string]struct{ lodged, forked []byte }{
		"a longer fork":  {[]byte{2}, []byte{7, 8}},
		"a shorter fork": {[]byte{2, 3}, []byte{7}},
	} {
		t.Run(name, func(t *testing.T) {
			s := startSpread(t, 2, "1+1")
			writer := s.secondAgent()
			snapshot := s.saveEtcd()
			s.Nodes[0].Kill()
			for _, seed := range seeds.lodged {
				s.change(seed)
			}
			lodged := s.image
			s.Nodes[1].Kill()
			s.KMC.Kill()
			s.loseEtcdAnd(snapshot)
			s.start(s.Nodes[0])
			for _, seed := range seeds.forked {
				s.change(seed, writer)
			}
			Check(t, s.KMC.Start(t.Context()))
			s.start(s.Nodes[1])
			s.awaitStatus("node-1  127", "node-2  127")

			s.agent(3, "audit")
			s.says(s.agent(3, "recover", s.source), "--adopt")
			s.image = lodged
			s.followRecovery()
		})
	}
}

// Most nodes have another history, and a write needs one of them.
func TestARecoveryNamesTheNodesThatAreInItsWay(t *testing.T) {
	s := startSpread(t, 3, "1+2")
	s.agent(0, "put", s.source, "--volume", "other", "--shards", "2+1")
	writer := s.secondAgent()
	var restore func()
	s.offline(func() { restore = copyOf(t, s.Etcd.Dir, s.Nodes[0].Dir, s.Nodes[1].Dir) })
	s.awaitProof()
	s.change(2)
	s.awaitStatus("3 of its 3 nodes are up to date")
	lodged := s.image
	s.KMC.Kill()
	s.offlineThenStart(restore, s.Nodes[:2]...)
	s.change(7, writer)
	Check(t, s.KMC.Start(t.Context()))
	s.start(s.Nodes[2])
	s.awaitStatus("node-3  127")
	s.says(s.agent(4, "recover", "--adopt"), "give-up --force")
	s.operator(0, "give-up", "--force", "acme/default")
	s.says(s.agent(4, "recover", "--adopt"), "(node-1, node-2); their operator")

	// The manual's steps must spare the other volume, which can lose only one node.
	for _, node := range s.Nodes[:2] {
		Check(t, node.Destroy())
		s.startEmpty(node)
		Eventually(t, "the other volume has all its nodes again", func() bool {
			return s.Operator(t.Context(), "check", "acme/other").Run() == nil
		})
	}
	s.image = lodged
	s.followRecovery()
	s.agent(0, "audit", "--all-versions", "--full", "--volume", "other")
}
