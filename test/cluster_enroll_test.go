//go:build unix

package test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/client"
	"github.com/holdfast-pdp/holdfast/test/rig"
)

func (s *spread) addresses() (all []string) {
	for _, node := range s.Nodes {
		all = append(all, node.Address)
	}
	return all
}

func TestEnrolmentTakesSeveralNodes(t *testing.T) {
	s := startSpread(t, 3, "2+1")
	s.Nodes[0].Kill()
	nodes := s.addresses()
	list := strings.Join(nodes, ",")
	config := filepath.Join(s.Dir, "nodes.yml")
	Check(t, os.WriteFile(config, []byte("css:\n  - "+strings.Join(nodes, "\n  - ")), 0o600))

	for name, form := range map[string]struct{ flags, env []string }{
		"commas":   {flags: []string{"--css", list}},
		"repeated": {flags: []string{"--css", nodes[0], "--css", nodes[1], "--css", nodes[2]}},
		"variable": {env: []string{"HOLDFAST_CSS=" + strings.Join(nodes, ", ")}},
		"file":     {flags: []string{"--config", config}},
	} {
		// A variable or a file holds for the later commands too.
		run := func(args ...string) outcome {
			cmd := s.command(append(append(args, "--dir", s.DirOf(name)), form.flags...)...)
			cmd.Env = append(os.Environ(), form.env...)
			return requireExit(t, 0, cmd)
		}
		enrolled := run("enroll", "--kmc", s.KMC.Address, "--token", Must(s.Token(t.Context(), "tenant", "acme")))
		s.says(enrolled, "went on without 1 of 3 nodes")
		s.says(enrolled, nodes[0])
		s.says(run("ls", "d/vm"), "d/vm/image")
	}

	// With all nodes down there is no verdict, and the token is not spent.
	token := Must(s.Token(t.Context(), "tenant", "acme"))
	enroll := []string{"--dir", s.DirOf("late"), "enroll", "--kmc", s.KMC.Address, "--token", token}
	s.says(s.agent(2, append(enroll, "--css", list+",node-4")...), `"node-4" is not an address`)
	var tooMany []string
	for i := range 65 {
		tooMany = append(tooMany, fmt.Sprintf("127.0.0.1:%s%s", strings.Repeat("0", i), strings.TrimPrefix(nodes[1], "127.0.0.1:")))
	}
	s.says(s.agent(2, append(enroll, "--css", strings.Join(tooMany, ","))...), "at most 64")
	s.Nodes[1].Kill()
	s.Nodes[2].Kill()
	refused := s.agent(4, append(enroll, "--css", list, "--timeout", "300ms")...)
	for _, address := range nodes {
		s.says(refused, address)
	}
	s.start(s.Nodes[2])
	done := Must(client.Enroll(t.Context(), s.DirOf("late"), client.EnrollOptions{KMC: s.KMC.Address, CSS: list, Token: token}))
	if done.Server != "node-3" {
		t.Fatalf("got %+v", done)
	}
}

func TestAnAgentOfSeveralNodesDependsOnNoneOfThem(t *testing.T) {
	s := startSpread(t, 3, "2+1")
	s.agent(0, "put", s.source, "--volume", "lone") // on node-1
	s.agent(0, "grant", "watchdog", "--volume", "lone")
	nodes := s.addresses()
	list := strings.Join([]string{nodes[2], nodes[1], nodes[0]}, ",")
	enrol := func(role, name string) (as []string) {
		as = []string{"--dir", s.DirOf("second-" + role)}
		s.says(s.agent(0, append(as, "enroll", "--kmc", s.KMC.Address, "--css", list, "--token", Must(s.Token(t.Context(), role, name)))...), "node-3")
		return as
	}
	tenant, auditor := enrol("tenant", "acme"), enrol("auditor", "watchdog")
	s.Nodes[2].Kill()

	// Even an agent that never got to learn the cluster's nodes has those that it was given.
	Check(t, os.Remove(filepath.Join(tenant[1], "cluster.json")))
	s.requireFiles(tenant...)
	s.change(2, tenant...)

	// A volume without shards is looked for where it is, and not on the agent's own node.
	s.agent(0, append(tenant, "put", s.source, "--volume", "lone")...)
	s.agent(0, append(auditor, "audit", "--tenant", "acme", "--volume", "lone")...)
	s.agent(0, append(tenant, "audit", "--full", "--volume", "lone")...)
	s.agent(0, append(auditor, "audit", "--tenant", "acme", "--volume", "lone", "--css", nodes[2])...)

	// It is found again when that node moves, and a node that is down is no damage.
	s.Nodes[0].Kill()
	s.agent(4, append(tenant, "audit", "--volume", "lone")...)
	s.Nodes[0].Address = rig.AnyPort
	s.start(s.Nodes[0])
	s.requireFiles(append(tenant, "--volume", "lone")...)

	// The agent's own node is not accused of having lost it, if the cluster no longer lists node-1.
	s.Nodes[0].Kill()
	s.start(s.Nodes[2])
	etcd := Must(s.Etcd.Client())
	defer etcd.Close()
	Must(etcd.Delete(t.Context(), "/holdfast/v1/members/node-1/", clientv3.WithPrefix()))
	s.says(s.agent(4, append(tenant, "audit", "--volume", "lone")...), "no address for the server node-1")
}

func TestASingleServerIsFoundAmongSeveralAddresses(t *testing.T) {
	r := startRig(t)
	source := filepath.Join(r.Dir, "file")
	writeRandom(t, source, 1, 100)
	Must(r.Agent(t.Context(), "put", source))
	old := r.CSS.Address
	Check(t, r.CSS.Stop())
	r.CSS.Address = rig.AnyPort
	Check(t, r.CSS.Start(t.Context()))
	requireExit(t, 0, r.Command(t.Context(), "tvm-agent", "audit", "--css", old, "--css", r.CSS.Address))
}
