//go:build unix

package test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/holdfast-pdp/holdfast/internal/cluster"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/test/rig"
)

// An etcdTrio is an etcd of three members. Each has a relay before it, so that a fault can
// strike at the moment when a certain request passes.
type etcdTrio struct {
	t       *testing.T
	members []*exec.Cmd
	urls    []string
	relays  []string
	direct  *clientv3.Client
	armed   atomic.Pointer[etcdFault]
}

// An etcdFault strikes once, at the first request that holds its trigger.
type etcdFault struct {
	trigger string
	// before runs before etcd gets the request.
	before func()
	// If after is set, it runs once etcd has the request, and the answer is lost.
	after func()
}

func startEtcdTrio(t *testing.T) *etcdTrio {
	trio := &etcdTrio{t: t}
	trio.urls, trio.members = startEtcdMembers(t, []string{"a", "b", "c"}, "--heartbeat-interval", "50", "--election-timeout", "500")
	for _, url := range trio.urls {
		trio.relays = append(trio.relays, "http://"+trio.startRelay(strings.TrimPrefix(url, "http://")))
	}
	trio.direct = Must(clientv3.New(clientv3.Config{Endpoints: trio.urls, Logger: zap.NewNop()}))
	t.Cleanup(func() { _ = trio.direct.Close() })
	return trio
}

func (e *etcdTrio) startRelay(member string) string {
	listener := Must(new(net.ListenConfig).Listen(e.t.Context(), "tcp", rig.AnyPort))
	e.t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			go e.relay(near, member)
		}
	}()
	return listener.Addr().String()
}

func (e *etcdTrio) relay(near net.Conn, member string) {
	defer near.Close()
	far, err := new(net.Dialer).DialContext(e.t.Context(), "tcp", member)
	if err != nil {
		return
	}
	defer far.Close()
	var muted atomic.Bool
	go func() {
		defer near.Close()
		answer := make([]byte, 32<<10)
		for {
			n, err := far.Read(answer)
			if err != nil {
				return
			}
			if !muted.Load() {
				_, _ = near.Write(answer[:n]) // the other loop notices a closed connection
			}
		}
	}()
	request := make([]byte, 32<<10)
	for {
		n, err := near.Read(request)
		if err != nil {
			return
		}
		fault := e.armed.Load()
		if fault == nil || !bytes.Contains(request[:n], []byte(fault.trigger)) || !e.armed.CompareAndSwap(fault, nil) {
			fault = new(etcdFault)
		}
		if fault.before != nil {
			fault.before()
		}
		muted.Store(fault.after != nil)
		if _, err := far.Write(request[:n]); err != nil {
			return
		}
		if fault.after != nil {
			fault.after()
			return
		}
	}
}

func (e *etcdTrio) requireStruck() {
	e.t.Helper()
	if e.armed.Load() != nil {
		e.t.Fatal("the fault never struck")
	}
}

func (e *etcdTrio) leader() (process *os.Process) {
	Eventually(e.t, "etcd has a leader", func() bool {
		for i, url := range e.urls {
			status, err := e.direct.Status(e.t.Context(), url)
			if err == nil && status.Leader == status.Header.MemberId {
				process = e.members[i].Process
			}
		}
		return process != nil
	})
	return process
}

// revision returns that of the last change to a key under Holdfast's prefix, or 0.
func (e *etcdTrio) revision(key string) int64 {
	resp, err := e.direct.Get(e.t.Context(), "/holdfast/v1/"+key)
	if err != nil || len(resp.Kvs) == 0 {
		return 0
	}
	return resp.Kvs[0].ModRevision
}

// awaitWrite returns a function that waits until key is other than it is now.
func (e *etcdTrio) awaitWrite(key string) func() {
	old := e.revision(key)
	return func() {
		for e.t.Context().Err() == nil {
			if now := e.revision(key); now != 0 && now != old {
				return
			}
		}
	}
}

// aHead is how a head of acme's default volume begins. Only its compare-and-swap sends one to etcd.
const aHead = "V\x01\x04acme\x07default"

// startOnTrio starts three nodes.
func startOnTrio(t *testing.T, trio *etcdTrio) *rig.Rig {
	flags := []string{"--etcd", strings.Join(trio.relays, ","), "--check-interval", "0"}
	r := Must(rig.Start(t.Context(), bin, t.TempDir(), flags...))
	t.Cleanup(r.Stop)
	for _, name := range []string{"store-2", "store-3"} {
		node := r.Storage(name)
		node.Flags = append([]string{"--kmc", r.KMC.Address, "--token", Must(r.Token(t.Context(), "server", name))}, flags...)
		Check(t, node.Start(t.Context()))
		t.Cleanup(node.Kill)
	}
	Eventually(t, "all nodes have joined", func() bool {
		return trio.revision("members/store-1/live") > 0 && trio.revision("members/store-2/live") > 0 && trio.revision("members/store-3/live") > 0
	})
	return r
}

func TestAPutRidesOutTheDeathOfEtcdsLeader(t *testing.T) {
	need(t, "etcd")
	t.Parallel()
	for _, c := range []struct {
		name, trigger, key string
		answerLost         bool
	}{
		{"as the head is sent", aHead, "volumes/acme/default/head", false},
		{"once the head is stored", aHead, "volumes/acme/default/head", true},
		{"once the placement is stored", `"holders"`, "volumes/acme/default/placement", true},
	} {
		t.Run(c.name, func(t *testing.T) {
			trio := startEtcdTrio(t)
			r := startOnTrio(t, trio)
			leader := trio.leader()
			kill := func() { _ = leader.Kill() }
			fault := &etcdFault{trigger: c.trigger, before: kill}
			if c.answerLost {
				written := trio.awaitWrite(c.key)
				fault = &etcdFault{trigger: c.trigger, after: func() {
					written()
					kill()
				}}
			}
			trio.armed.Store(fault)

			source := filepath.Join(r.Dir, "image")
			want := writeRandom(t, source, 1, 20*piece)
			agent := func(args ...string) *exec.Cmd {
				return r.Command(t.Context(), "tvm-agent", append([]string{"--json", "--node-timeout", "30s"}, args...)...)
			}
			put := requireExit(t, 0, agent("put", source, "--shards", "2+1", "--block-size", fmt.Sprint(piece)))
			trio.requireStruck()
			if put.Version != 1 || put.Synced != 3 {
				t.Fatalf("want version 1 on three nodes, got %s", put.stdout)
			}
			requireExit(t, 0, agent("audit", "--full"))
			requireExit(t, 0, agent("get", "image", source+".back"))
			if !bytes.Equal(Must(os.ReadFile(source+".back")), want) {
				t.Fatal("other bytes were read back")
			}
		})
	}
}

func TestAPutEndsWhenEtcdHasLostItsQuorum(t *testing.T) {
	need(t, "etcd")
	t.Parallel()
	trio := startEtcdTrio(t)
	r := startOnTrio(t, trio)
	trio.armed.Store(&etcdFault{trigger: aHead, before: func() {
		_ = trio.members[0].Process.Kill()
		_ = trio.members[1].Process.Kill()
	}})
	source := filepath.Join(r.Dir, "image")
	writeRandom(t, source, 1, piece)
	// The agent would wait for an hour, so it is the nodes that give up.
	put := requireExit(t, 4, r.Command(t.Context(), "tvm-agent", "put", source, "--shards", "2+1", "--timeout", "1h"))
	trio.requireStruck()
	if !strings.Contains(put.stderr, "etcd") {
		t.Fatalf("the cause is not named: %s", put.stderr)
	}
}

func TestAWriteToEtcdWhoseAnswerIsLost(t *testing.T) {
	need(t, "etcd")
	t.Parallel()
	ctx := t.Context()
	trio := startEtcdTrio(t)
	registry := openRegistry(t, trio.relays...)
	id := volume.ID{Tenant: "acme", Volume: "default"}
	placement := &cluster.Placement{ID: "first", Generation: 1, Data: 1, Holders: []string{"a", "b"}}

	// Each write is reported as done, and is applied once.
	empty := Must(registry.Volume(ctx, id))
	for _, c := range []struct {
		key, trigger string
		write        func() error
	}{
		{"volumes/acme/default/placement", `"first"`, func() error { return registry.Place(ctx, empty, placement) }},
		{"volumes/acme/default/request", "{}", func() error { return registry.Request(ctx, id) }},
		{"volumes/acme/default/repair/a", `"working"`, func() error { return registry.Report(ctx, id, "a", cluster.Repair{Working: true}) }},
		{"members/a/leaving", "{}", func() error { return registry.SetLeaving(ctx, "a", true) }},
	} {
		trio.armed.Store(&etcdFault{trigger: c.trigger, after: trio.awaitWrite(c.key)})
		Check(t, c.write())
		trio.requireStruck()
		if writes := Must(trio.direct.Get(ctx, "/holdfast/v1/"+c.key)).Kvs[0].Version; writes != 1 {
			t.Errorf("%s was written %d times", c.key, writes)
		}
	}

	// A compare-and-swap that a rival has won is not taken for our own.
	placed := Must(registry.Volume(ctx, id))
	rival := openRegistry(t, trio.urls...)
	trio.armed.Store(&etcdFault{
		trigger: `"ours"`,
		before:  func() { _ = rival.Place(ctx, placed, placement.WithIncoming(0, "theirs")) },
		after:   func() {},
	})
	err := registry.Place(ctx, placed, placement.WithIncoming(0, "ours"))
	trio.requireStruck()
	if winner := Must(registry.Volume(ctx, id)).Placement.Incoming[0]; !errors.Is(err, cluster.ErrChanged) || winner != "theirs" {
		t.Fatalf("got %v, and etcd has %q", err, winner)
	}
}

// A machine that loses power closes no connection, so its clients only notice silence.
func TestANodeKeepsItsLeaseAndOfficeWhenEtcdsLeaderHangs(t *testing.T) {
	need(t, "etcd")
	t.Parallel()
	trio := startEtcdTrio(t)
	leader := trio.leader()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()

	// The first node's campaign loses its answer too.
	trio.armed.Store(&etcdFault{trigger: "v1/checker/", after: func() {}})
	offices := make(chan cluster.Office, 3)
	ended := make(chan error, 3)
	join := func(name string) {
		registry := openRegistry(t, trio.relays...)
		go func() {
			ended <- registry.Join(ctx, name, cluster.Member{}, func(ctx context.Context, office cluster.Office) {
				offices <- office
				<-ctx.Done()
			})
		}()
	}
	join("node-1")
	var office cluster.Office
	select {
	case office = <-offices:
	case err := <-ended:
		t.Fatalf("the node has left: %v", err)
	}
	trio.requireStruck()
	join("node-2")
	join("node-3")
	operator := openRegistry(t, trio.relays...)
	Eventually(t, "all have joined", func() bool { return len(Must(operator.Members(ctx))) == 3 })

	// A lease that nobody renews shows when the nodes' own would have run out.
	unrenewed := Must(trio.direct.Grant(ctx, 6))
	Must(trio.direct.Put(ctx, "/holdfast/v1/members/idle/live", "{}", clientv3.WithLease(unrenewed.ID)))
	Check(t, leader.Signal(syscall.SIGSTOP))
	var members cluster.Members
	Eventually(t, "the idle lease has run out", func() bool {
		var err error
		members, err = operator.Members(ctx)
		Check(t, err)
		return !members["idle"].Live
	})
	Check(t, office.Record(ctx, volume.ID{Tenant: "acme", Volume: "default"}, "node-2", cluster.Finding{State: cluster.Intact}))
	if len(ended) > 0 || len(offices) > 0 || len(members) != 3 {
		t.Fatalf("%d nodes have left, %d more were elected, and the members are %v", len(ended), len(offices), members)
	}
	for name, member := range members {
		if !member.Live {
			t.Errorf("%s has lost its lease", name)
		}
	}
}
