//go:build unix

package test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/holdfast-pdp/holdfast/internal/boltdb"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/test/rig"
)

func TestAnyTwoOfFiveNodesCanGo(t *testing.T) {
	s := startSpread(t, 5, "3+2")
	s.requireVerdicts(0, "iiiii")
	for i, first := range s.Nodes {
		first.Kill()
		for _, second := range s.Nodes[i+1:] {
			second.Kill()
			s.says(s.requireFiles(), "went on without 2 of 5 nodes")
			s.start(second)
		}
		s.start(first)
	}

	s.Nodes[0].Kill() // the one that the agent enrolled with
	short := s.change(2)
	if s.says(short, "version 2 is on 4 of 5 nodes, short of 3+2"); short.Synced != 4 {
		t.Fatalf("%d nodes have synced", short.Synced)
	}
	if away := s.requireVerdicts(4, "uiiii").Cluster.Nodes[0]; away.Verified.IsZero() {
		t.Fatalf("since when is %+v unverified?", away)
	}
	s.Nodes[1].Kill()
	s.says(s.agent(4, "rm", "d/etc/0"), "this takes 4 of the 5 nodes")
	s.Nodes[2].Kill()
	dest := filepath.Join(t.TempDir(), "image")
	s.says(s.agent(4, "get", "d/vm/image", dest), "too few of the 5 nodes")
	if _, err := os.Stat(dest); err == nil {
		t.Fatal("a get that failed has left a file")
	}
	s.requireVerdicts(4, "uuuii")

	// The first catches up by itself, and then its piece is needed.
	s.start(s.Nodes[:3]...)
	s.awaitProof()
	s.checkStores(s.Nodes[3:]...)
	s.requireFiles()
	s.checkStores(s.Nodes[:3]...)
}

func TestEveryCommandWorksOnShards(t *testing.T) {
	s := startSpread(t, 3, "2+1")
	config := filepath.Join(s.Dir, "world.yml")
	Check(t, os.WriteFile(config, []byte("{node-timeout: 30s, volume: world, shards: 2+1}"), 0o600))
	w := newWorld(t, s.Rig, 1, 900<<10, "--config", config)
	for _, kind := range steps {
		step := kind.make(w)
		w.complete(step)
		w.verify(step)
	}
	s.agent(0, "rotate-keys")
	s.change(3, "--delete")
	s.agent(0, "truncate", "d/etc/0", "--size", "1MiB")
	s.agent(0, "rm", "d/etc/1")
	for _, args := range [][]string{{"ls"}, {"log"}, {"hot"}, {"rebalance"}, {"recover"}, {"audit", "d/etc/2"}, {"repair", s.source}} {
		s.agent(0, args...)
	}
	s.says(s.agent(1, "put", s.source, "--shards", "1+2"), "was made on 2+1 nodes")
	s.says(s.agent(1, "put", s.source, "--volume", "wide", "--shards", "3+1"), "the cluster has 3 that are up")
	s.says(s.agent(2, "put", s.source, "--shards", "3"), "as in 3+2")
	s.says(s.agent(0, "put", s.source, "--volume", "plain"), "on the server node-1 alone")
	s.says(s.agent(1, "put", s.source, "--volume", "plain", "--shards", "2+1"), "was made on one server")

	auditor, evidence := s.DirOf("auditor"), filepath.Join(s.Dir, "evidence")
	Check(t, s.Enroll(t.Context(), auditor, "auditor", "audra"))
	s.agent(1, "--dir", auditor, "audit", "--tenant", "acme")
	s.agent(0, "grant", "audra")
	for _, node := range s.requireVerdicts(0, "iii", "--dir", auditor, "--tenant", "acme", "--evidence", evidence).Cluster.Nodes {
		s.says(s.agent(0, "verify-evidence", node.Evidence, "--ca", filepath.Join(s.DirOf("kmc"), "ca.crt")), node.Name)
	}

	// Both key epochs come back to a node that has lost everything.
	Check(t, s.Nodes[1].Destroy())
	Check(t, s.Enrol(t.Context(), s.Nodes[1]))
	s.awaitProof()
	s.checkStores(s.Nodes[0])
	s.requireFiles()
	s.checkStores(s.Nodes[1:]...)
}

func TestDestroyedNodesAreReplacedWithoutTheTenant(t *testing.T) {
	s := startSpread(t, 5, "3+2")
	first := s.image
	s.change(2)
	Check(t, errors.Join(s.Nodes[0].Destroy(), s.Nodes[3].Destroy()))
	s.requireFiles()
	s.says(s.operator(1, "drain", "node-1"), "start another node")
	s.says(s.operator(1, "replace", "node-1", "node-9"), "not another node that is up")
	s.says(s.operator(1, "forget", "node-1"), "has a piece of 1 volume")
	s.await("both are away", func(status rig.Status) bool { return !status.Nodes[0].Up && !status.Nodes[3].Up })
	for _, lost := range []string{"node-1", "node-4"} {
		s.says(s.operator(0, "replace", lost, Must(s.AddNode(t.Context())).Name()), "forgotten")
	}
	s.operator(0, "check")
	s.requireVerdicts(0, "iiiii")

	// A node that is drained gives its space back.
	Must(s.AddNode(t.Context()))
	s.operator(0, "drain", "node-2")
	s.says(s.operator(1, "forget", "node-2"), "still up")
	Eventually(t, "node-2 has dropped the volume", func() bool {
		return s.Node("node-2").Inspect(func(v store.Volume) error {
			if head, err := v.Latest(); head != nil || err != nil {
				return errors.New("it has not")
			}
			return nil
		}) == nil
	})
	s.checkStores(s.Node("node-2"), s.Node("node-3"), s.Node("node-5"))
	s.operator(0, "forget", "node-2")
	s.requireFiles()
	s.image = first
	s.requireFiles("--version", "1")
	s.checkStores(s.Nodes[5:]...)
}

func TestDamagedPiecesAreNamedAndRebuilt(t *testing.T) {
	s := startSpread(t, 5, "3+2", "--http-listen", rig.AnyPort)
	const leaf = 3 * piece
	Check(t, errors.Join(s.Nodes[0].Flip("d/vm/image", 5*leaf), s.Nodes[2].Flip("d/vm/image", 5*leaf), s.Nodes[0].Flip("d/etc/7", 0)))
	s.says(s.requireFiles(), "node-1 has lost or altered a piece")
	evidence := filepath.Join(s.Dir, "evidence")
	found := s.requireVerdicts(3, "didii", "--evidence", evidence).Damaged
	if got, want := fmt.Sprint(found[1].Node, found[2].Node, found[2].Name, found[2].Offset, found[2].Length), fmt.Sprint("node-1node-3d/vm/image", 5*leaf, leaf); len(found) != 3 || got != want {
		t.Fatalf("the audit finds %v", found)
	}
	s.says(s.agent(0, "verify-evidence", evidence, "--ca", filepath.Join(s.DirOf("kmc"), "ca.crt")), `"server":"node-1"`)

	watch := start(t, s.Daemon(s.DirOf("tvm-agent"), "watch", "--every", "1s", "--node-timeout", "30s"))
	awaitText(t, watch.URL()+"/metrics", `holdfast_watch_nodes{tenant="acme",verdict="damaged",volume="default"} 2`)
	awaitText(t, watch.URL(), "3&#43;2; it can lose no more nodes")
	awaitText(t, watch.URL(), "bytes 0 to 49151 (48 KiB): covered") // although the first node's walk is paused
	s.says(s.operator(3, "check"), fmt.Sprintf("d/vm/image, bytes %d to", 5*leaf))
	healed := s.await("all are intact", func(status rig.Status) bool { return status.Verdict == "intact" }).Volumes[0]
	if healed.Spare != 2 || healed.Nodes[0].Rebuilt != 2 || healed.Nodes[1].Rebuilt != 0 || healed.Nodes[2].Rebuilt != 1 {
		t.Fatalf("the status is %+v", healed)
	}
	awaitText(t, s.Nodes[0].URL()+"/metrics", "holdfast_cluster_rebuilt_pieces_total 2")
	awaitText(t, s.Nodes[4].URL()+"/metrics", `holdfast_cluster_shares{state="intact"} 5`)
	awaitText(t, watch.URL(), "<td>2 pieces, ")
	_, rules, _ := strings.Cut(string(Must(os.ReadFile("../configs/alerts.yml"))), clusterRules)
	requireMetrics(t, rules, fetch(t, watch.URL()+"/metrics")+fetch(t, s.Nodes[0].URL()+"/metrics"))
	watch.Kill()
	s.requireVerdicts(0, "iiiii")

	// With three pieces gone, only the tenant can help. Other blocks are healed meanwhile.
	for _, node := range s.Nodes[:3] {
		Check(t, node.Flip("d/vm/image", 9*leaf))
	}
	Check(t, s.Nodes[0].Flip("d/vm/image", 11*leaf))
	s.agent(3, "get", "d/vm/image", filepath.Join(t.TempDir(), "image"))
	s.operator(3, "check")
	s.await("the mending has failed", func(status rig.Status) bool {
		return strings.Contains(status.Volumes[0].Nodes[0].Error, "too little to rebuild 1 ")
	})
	if found := s.requireVerdicts(3, "dddii").Damaged; len(found) != 3 {
		t.Fatalf("the audit finds %v", found)
	}
	s.agent(0, "repair", s.source)
	s.requireFiles()
	s.await("all are intact", func(status rig.Status) bool { return status.Verdict == "intact" })
}

func TestLostTreeNodesComeFromTheOtherNodes(t *testing.T) {
	s := startSpread(t, 3, "2+1")
	loseTrees := func(node *rig.Server) {
		Check(t, node.Stop())
		db := Must(bbolt.Open(filepath.Join(node.Dir, "index.db"), 0o600, nil))
		Check(t, errors.Join(db.Update(func(tx *bbolt.Tx) (err error) {
			nodes := boltdb.Bucket(tx, "volumes", "acme/default", "nodes")
			for key, _ := nodes.Cursor().First(); key != nil && err == nil; key, _ = nodes.Cursor().First() {
				err = nodes.Delete(key)
			}
			return err
		}), db.Close()))
		s.start(node)
	}
	loseTrees(s.Nodes[0])
	s.requireFiles()
	s.requireVerdicts(3, "dii")
	s.says(s.agent(0, "repair", s.source), `"blocks_sent":0`)
	if s.requireVerdicts(0, "iii").Version != 1 {
		t.Fatal("the repair has made a version")
	}

	loseTrees(s.Nodes[1])
	s.operator(3, "check")
	s.await("all are intact", func(status rig.Status) bool { return status.Verdict == "intact" })
	s.checkStores(s.Nodes...)
}

func TestAnotherCheckerTakesOver(t *testing.T) {
	for name, sig := range map[string]syscall.Signal{"killed": syscall.SIGKILL, "frozen": syscall.SIGSTOP} {
		t.Run(name, func(t *testing.T) {
			s := startSpread(t, 4, "1+3", "--check-interval", "1s")
			checker := s.Node(s.await("all are intact", func(status rig.Status) bool { return status.Verdict == "intact" }).Checker)
			others := slices.DeleteFunc(slices.Clone(s.Nodes), func(n *rig.Server) bool { return n == checker })
			// The checker is itself damaged, and is stopped once it has said so.
			Check(t, errors.Join(checker.Flip("d/vm/image", 0), others[0].Flip("d/vm/image", 0)))
			Eventually(t, "damage is found", func() bool { return strings.Contains(checker.Log(), "state=damaged") })
			s.signal(checker, sig)
			Check(t, others[1].Flip("d/vm/image", piece))
			s.await("the others are rebuilt and proved", func(status rig.Status) bool {
				v := status.Volumes[0]
				return status.Checker != checker.Name() && v.Spare == 2 && v.Nodes[slices.Index(s.Nodes, others[1])].Rebuilt == 1
			})
			if sig == syscall.SIGKILL {
				checker.Kill()
				s.start(checker)
			} else {
				s.signal(checker, syscall.SIGCONT)
			}
			if s.await("all are intact", func(status rig.Status) bool { return status.Verdict == "intact" }).Checker == checker.Name() {
				t.Fatal("the old checker has its office back")
			}
			s.requireVerdicts(0, "iiii")
		})
	}
}

func TestANodeThatComesBackIsCheckedAndKeepsItsRecord(t *testing.T) {
	s := startSpread(t, 3, "2+1")
	status := s.await("there is a checker", func(status rig.Status) bool { return status.Checker != "" })
	i := slices.IndexFunc(s.Nodes, func(n *rig.Server) bool { return n.Name() != status.Checker })
	node := s.Nodes[i]
	Check(t, node.Flip("d/vm/image", 0))
	s.operator(3, "check")
	s.await("all are intact", func(status rig.Status) bool { return status.Verdict == "intact" })

	// The checker must not go by a list of members from before the node came back.
	for range 3 {
		Check(t, node.Stop())
		s.operator(4, "check")
		s.start(node)
		s.operator(0, "check")
	}

	// Catching up with a removal rebuilds no piece.
	Check(t, node.Stop())
	s.agent(0, "rm", "d/etc/7")
	s.start(node)
	Eventually(t, "it has caught up", func() bool { return strings.Contains(node.Log(), "pieces=0") })
	share := s.await("it has said so", func(status rig.Status) bool { return !status.Volumes[0].Nodes[i].Mending }).Volumes[0].Nodes[i]
	if share.Name != node.Name() || share.Rebuilt != 1 {
		t.Fatalf("the status of %s is %+v", node.Name(), share)
	}
}
