//go:build unix

package test

import (
	"context"
	"errors"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/holdfast-pdp/holdfast/internal/cluster"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/client"
	"github.com/holdfast-pdp/holdfast/test/rig"
)

func TestWithoutEtcdOnlyWritesStop(t *testing.T) {
	s := startSpread(t, 3, "2+1")
	s.Etcd.Kill()
	s.says(s.agent(4, "put", s.source, "other"), "can't reach etcd")
	s.says(s.agent(4, "rm", "d/etc/0"), "can't reach etcd")
	s.says(s.operator(4, "status"), "connection refused")
	s.Nodes[0].Kill()
	Check(t, s.Nodes[0].Start(t.Context()))
	s.requireFiles()
	s.requireVerdicts(0, "iii")

	Check(t, s.Etcd.Start(t.Context()))
	Eventually(t, "a write works", func() bool { return s.command("rm", "d/etc/0").Run() == nil })
	s.awaitProof()
}

func TestANodeThatIsCutOff(t *testing.T) {
	s := startSpread(t, 4, "2+2")
	node, wire := s.Nodes[3], startRelay(t, s.Etcd.Address)
	node.Kill()
	Check(t, s.Enrol(t.Context(), node, wire.address))
	s.operator(0, "check")

	wire.cut.Store(true)
	s.await("it is unverified", func(status rig.Status) bool { return status.Volumes[0].Nodes[3].State == "unverified" })
	s.requireVerdicts(0, "iiii") // agents still reach it
	s.says(s.change(2), "version 2 is on 3 of 4 nodes")
	s.requireVerdicts(4, "iiiu")
	s.signal(node, syscall.SIGSTOP)
	if frozen := s.requireVerdicts(4, "iiiu", "--node-timeout", "4s").Cluster.Nodes[3]; !strings.Contains(frozen.Error, "4s after the other nodes") {
		t.Fatalf("the frozen node is %+v", frozen)
	}
	s.signal(node, syscall.SIGCONT)
	wire.cut.Store(false)
	s.awaitProof()
}

func TestACheckerOutOfOfficeRecordsNothing(t *testing.T) {
	s := startSpread(t, 2, "1+1")
	s.checkStores(s.Nodes...)
	registry, id := Must(cluster.Open(s.Etcd.Config(s.Etcd.Address))), volume.ID{Tenant: "acme", Volume: "default"}
	defer registry.Close()
	var old cluster.Office
	_ = registry.Join(t.Context(), "node-1", cluster.Member{}, func(ctx context.Context, office cluster.Office) { // it always ends in an error
		old = office
		Check(t, office.Record(ctx, id, "node-2", cluster.Finding{State: cluster.Damaged}))
	})
	err := old.Record(t.Context(), id, "node-2", cluster.Finding{State: cluster.Intact})
	if found := Must(registry.Volume(t.Context(), id)).Findings["node-2"]; !errors.Is(err, cluster.ErrChanged) || found.State != cluster.Damaged {
		t.Fatalf("got %v, and etcd has %+v", err, found)
	}
}

func copyOf(t *testing.T, dirs ...string) (restore func()) {
	backup := t.TempDir()
	for _, dir := range dirs {
		Check(t, os.CopyFS(filepath.Join(backup, filepath.Base(dir)), os.DirFS(dir)))
	}
	return func() {
		for _, dir := range dirs {
			Check(t, errors.Join(os.RemoveAll(dir), os.CopyFS(dir, os.DirFS(filepath.Join(backup, filepath.Base(dir)))), os.Chmod(dir, 0o700)))
		}
	}
}

// offline runs change while etcd and all nodes are stopped.
func (s *spread) offline(change func()) { s.offlineThenStart(change, s.Nodes...) }

// offlineThenStart is offline that leaves the other nodes down.
func (s *spread) offlineThenStart(change func(), nodes ...*rig.Server) {
	for _, node := range s.Nodes {
		Check(s.t, node.Stop())
	}
	s.Etcd.Kill()
	change()
	Check(s.t, s.Etcd.Start(s.t.Context()))
	s.start(nodes...)
}

func TestARollbackOfEtcdIsCaught(t *testing.T) {
	s := startSpread(t, 3, "2+1")
	var rollEtcdBack, rollNodesBack func()
	s.offline(func() {
		rollEtcdBack, rollNodesBack = copyOf(t, s.Etcd.Dir), copyOf(t, s.Nodes[0].Dir, s.Nodes[1].Dir, s.Nodes[2].Dir)
	})
	// This agent knows only what the KMC tells it.
	other := s.DirOf("other")
	Check(t, s.Enroll(t.Context(), other, "tenant", "acme"))

	for i, rollBack := range []func(){rollEtcdBack, func() { Check(t, os.RemoveAll(s.Etcd.Dir)) }} {
		s.change(byte(2 + i))
		s.Etcd.Kill()
		rollBack()
		Check(t, s.Etcd.Start(t.Context()))
		Eventually(t, "the nodes are back at etcd", func() bool { return s.command("ls").Run() != nil })
		s.await("all are up", func(status rig.Status) bool {
			return len(status.Nodes) == 3 && len(status.Volumes) == 1 && status.Checker != ""
		})
		if o := s.agent(3, "audit", "--dir", other); o.Verdict != "rollback" {
			t.Fatalf("the audit says %s", o.stdout)
		}
		s.says(s.agent(3, "rm", "d/etc/0"), "the cluster's etcd has version")
		if i == 0 {
			s.says(s.operator(3, "check"), "which etcd has lost")
		}
		Eventually(t, "it is recovered", func() bool { return s.command("recover").Run() == nil })
		s.requireFiles("--dir", other)
		s.awaitProof()
	}

	s.offline(func() { rollEtcdBack(); rollNodesBack() })
	s.says(s.agent(3, "audit"), "but the cluster offers version 1")
	s.agent(3, "recover")
	s.agent(0, "recover", s.source, "--adopt")
	s.requireFiles("--dir", other)
	s.requireVerdicts(0, "iii")
}

func TestEverythingRestartsAtNewAddresses(t *testing.T) {
	s := startSpread(t, 3, "2+1")
	s.Stop()
	s.Etcd.Address, s.KMC.Address = freeAddress(t), rig.AnyPort
	Check(t, errors.Join(s.Etcd.Start(t.Context()), s.KMC.Start(t.Context())))
	for _, node := range s.Nodes {
		node.Address = rig.AnyPort
		Check(t, s.Enrol(t.Context(), node))
	}
	s.agent(4, "ls")
	s.requireFiles("--kmc", s.KMC.Address, "--css", s.Nodes[2].Address)
	if o := s.change(2, "--kmc", s.KMC.Address); o.Synced != 3 {
		t.Fatalf("%s", o.stdout)
	}
	s.requireVerdicts(0, "iii", "--kmc", s.KMC.Address)
}

// The file is a list, to which each write appends a letter of its own. So a read shows the
// order of all writes before it, and any that was lost or made twice.
func TestConcurrentWritersAreLinearizable(t *testing.T) {
	s := startSpread(t, 4, "2+2")
	const agents, rounds = 3, 10
	s.agent(0, "put", "-", "list")
	s.KMC.Kill() // etcd alone is to order them
	var mu sync.Mutex
	var history []porcupine.Operation
	record := func(agent int, input string, do func() (string, error)) {
		op := porcupine.Operation{ClientId: agent, Input: input, Call: time.Now().UnixNano()}
		output, err := do()
		if op.Output, op.Return = output, time.Now().UnixNano(); err != nil {
			if op.Output, op.Return = nil, math.MaxInt64; !errors.Is(err, client.ErrUnreachable) {
				t.Error(err)
			}
		}
		mu.Lock()
		defer mu.Unlock()
		history = append(history, op)
	}
	var work sync.WaitGroup
	for agent := range agents {
		dir := filepath.Join(t.TempDir(), "agent")
		Check(t, os.CopyFS(dir, os.DirFS(s.DirOf("tvm-agent"))))
		c := Must(client.Open(dir, client.Options{NodeTimeout: time.Minute}))
		work.Go(func() {
			defer c.Close()
			for v, round := c.Volume("default"), 0; round < rounds; round++ {
				letter := string(rune('A' + agent*rounds + round))
				record(agent, letter, func() (string, error) {
					_, err := v.Append(t.Context(), "list", strings.NewReader(letter))
					return "", err
				})
				record(agent, "", func() (string, error) {
					var list strings.Builder
					_, err := v.GetWriter(t.Context(), "list", &list, client.GetOptions{})
					return list.String(), err
				})
				if agent == 0 && round == 3 {
					s.Nodes[0].Kill()
				} else if agent == 0 && round == 6 {
					_ = s.Start(t.Context(), s.Nodes[0]) // the audit at the end needs it
				}
			}
		})
	}
	work.Wait()

	// A write that has failed may take effect at any later time, which includes never.
	model := porcupine.Model{Init: func() any { return "" }, Step: func(list, input, output any) (bool, any) {
		return input != "" || output == nil || output == list, list.(string) + input.(string)
	}}
	failed := len(slices.DeleteFunc(slices.Clone(history), func(op porcupine.Operation) bool { return op.Output != nil }))
	if failed > len(history)/4 || !porcupine.CheckOperations(model, history) {
		t.Fatalf("%d have failed in the history %v", failed, history)
	}
	s.awaitProof()
}

func TestNoPieceMovesWhileEtcdIsBehind(t *testing.T) {
	s := startSpread(t, 3, "2+1")
	var rollBack func()
	s.offline(func() { rollBack = copyOf(t, s.Etcd.Dir) })
	s.change(2)
	s.offline(rollBack)
	s.operator(0, "replace", "node-1", Must(s.AddNode(t.Context())).Name(), "--no-wait")
	held := s.await("the move is refused", func(status rig.Status) bool {
		return strings.Contains(status.Volumes[0].Nodes[0].Error, "no piece moves")
	})
	if held.Volumes[0].Nodes[0].Name != "node-1" {
		t.Fatalf("the status is %+v", held)
	}
	s.agent(0, "recover")
	s.operator(0, "replace", "node-1", "node-4")
	s.checkStores(s.Nodes[:2]...)
	s.requireFiles("--version", "2")
}
