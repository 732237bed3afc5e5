//go:build unix

package test

import (
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/holdfast-pdp/holdfast/internal/local"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func TestWatchCoversKeptVersions(t *testing.T) {
	r, gateway, c, _ := startGateway(t)
	Check(t, r.CSS.Flip("vm/disk.img", 3<<17))
	c.curl(200, "files/vm/disk.img", "-X", "PUT", "-d", "second")
	c.expect(200, `"verdict":"intact"`, "audit?full", "-X", "POST")

	watch := start(t, r.Daemon("", "watch", "--every", "200ms"))
	awaitState(t, watch, "damaged")
	awaitText(t, watch.URL(), "bytes 393216 to 524287 (128 KiB), in version 1")

	c.expect(502, `"version":1,`, "audit?version=1", "-X", "POST")
	c.expect(502, `"versions":[1]`, "audit?all_versions", "-X", "POST")
	c.expect(404, "no version 3", "audit?version=3", "-X", "POST")
	c.expect(400, "not both", "audit?version=1&all_versions", "-X", "POST")
	Check(t, gateway.Stop())

	Must(r.Agent(t.Context(), "retention", "--keep-versions", "1"))
	awaitState(t, watch, "intact")
}

func TestWatchShowsAnUnansweredChallenge(t *testing.T) {
	r := startRig(t)
	writeRandom(t, r.DirOf("file"), 1, 1<<20)
	Must(r.Agent(t.Context(), "put", r.DirOf("file")))
	Must(r.Agent(t.Context(), "retention", "--keep-versions", "1"))
	var answers atomic.Bool
	proxy := NewProxy(t, Must(pki.Load(r.DirOf("css"))), func(call *ProxiedCall) ([]proto.Message, error) {
		if call.Method == "Prove" && !answers.Load() {
			return nil, status.Error(codes.Unavailable, "not now")
		}
		return call.Forward(r.CSS.Address)
	})
	proxy.Admit(r.DirOf("tvm-agent"))
	const metric = `holdfast_watch_unanswered_challenges{state=`
	watch := start(t, r.Daemon("", "watch", "--every", "200ms", "--css", proxy.Address))
	awaitText(t, watch.URL()+"/metrics", metric+`"pending",tenant="acme",volume="default"} 1`)

	Must(r.Agent(t.Context(), "put", r.DirOf("file"), "again"))
	awaitText(t, watch.URL()+"/metrics", metric+`"expired",tenant="acme",volume="default"} 1`)
	awaitText(t, watch.URL(), "left a challenge of version 2 unanswered until that version expired; no sample counts")
	requireOutput(t, requireExit(t, 4, r.Command(t.Context(), "tvm-agent", "audit", "--css", proxy.Address, "--json")), `"unanswered":[{"version":2,"state":"expired",`)

	answers.Store(true)
	awaitState(t, watch, "intact")
	awaitText(t, watch.URL()+"/metrics", metric+`"settled",tenant="acme",volume="default"} 1`)
	requireOutput(t, requireExit(t, 0, r.Command(t.Context(), "tvm-agent", "audit")), "on record: the server left a challenge of version 2 unanswered until")
}

func requireOutput(t *testing.T, o outcome, text string) {
	t.Helper()
	(&spread{t: t}).says(o, text)
}

func TestAuditsShowAKMCThatIsBehind(t *testing.T) {
	r := startRig(t)
	auditor := r.DirOf("auditor")
	writeRandom(t, r.DirOf("file"), 1, 100)
	Must(r.Agent(t.Context(), "put", r.DirOf("file")))
	Must(r.Agent(t.Context(), "grant", "watchdog"))
	Check(t, r.Enroll(t.Context(), auditor, "auditor", "watchdog"))
	proxy := NewProxy(t, KMCIdentity(&local.Servers{Config: local.Config{Dir: r.Dir}}), func(call *ProxiedCall) ([]proto.Message, error) {
		if call.Method == "LodgeHeads" {
			return nil, status.Error(codes.Unavailable, "not now")
		}
		return call.Forward(r.KMC.Address)
	})
	proxy.Admit(r.DirOf("tvm-agent"))
	for _, name := range []string{"second", "third"} {
		Must(r.Agent(t.Context(), "put", r.DirOf("file"), name, "--kmc", proxy.Address))
	}
	audit := []string{"--dir", auditor, "audit", "--tenant", "acme"}
	requireOutput(t, requireExit(t, 0, r.Command(t.Context(), "tvm-agent", audit...)), "the KMC is 2 versions behind the server")
	requireOutput(t, requireExit(t, 0, r.Command(t.Context(), "tvm-agent", append(audit, "--json")...)), `"kmc_behind":2,`)
	watch := start(t, r.Daemon(auditor, "watch", "--every", "200ms"))
	awaitText(t, watch.URL()+"/metrics", "holdfast_watch_kmc_behind_versions"+acmeLabels+" 2\n")
	awaitText(t, watch.URL(), "The KMC is 2 versions behind the server")
	Must(r.Agent(t.Context(), "ls"))
	awaitText(t, watch.URL()+"/metrics", "holdfast_watch_kmc_behind_versions"+acmeLabels+" 0\n")
}

func TestKeptVersionsOnACluster(t *testing.T) {
	s := startSpread(t, 3, "2+1")
	s.agent(0, "retention", "--keep-versions", "2")
	s.change(2)

	// The first image goes after the nodes have begun to answer for the second.
	agent := Must(client.Open(s.DirOf("tvm-agent"), client.Options{NodeTimeout: 30 * time.Second}))
	defer agent.Close()
	expire := sync.OnceFunc(func() {
		s.change(3)
		s.agent(0, "gc")
	})
	result, err := agent.Volume(client.DefaultVolume).Audit(t.Context(), client.AuditOptions{AllVersions: true, Full: true, Progress: func(_, _ uint64) { expire() }})
	if err != nil || !result.Complete || result.Versions != 2 {
		t.Fatalf("got %+v, %v", result, err)
	}

	Check(t, s.Nodes[1].Flip("d/vm/image", 0))
	Must(s.Agent(t.Context(), "retention", "--keep-all"))
	s.change(4)
	s.requireVerdicts(0, "iii")
	s.requireVerdicts(0, "iii", "--version", "3")
	s.requireVerdicts(3, "idi", "--version", "4")
	o := s.requireVerdicts(3, "idi", "--all-versions", "--evidence", s.DirOf("evidence"))
	if d := o.Damaged; len(d) != 1 || d[0].Node != s.Nodes[1].Name() || !slices.Equal(d[0].Versions, []uint64{4, 5}) {
		t.Errorf("got %s", o.stdout)
	}
	s.says(s.agent(0, "verify-evidence", s.DirOf("evidence"), "--ca", s.DirOf("kmc")+"/ca.crt"), `"piece":2,"pieces":3`)
}
