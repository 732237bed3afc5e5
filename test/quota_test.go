//go:build unix

package test

import (
	"fmt"
	"testing"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/test/rig"
)

// lowerQuota restarts a node with a quota that the tenant has long used up.
func (s *spread) lowerQuota(node *rig.Server) {
	node.Kill()
	node.Flags = append(node.Flags, "--quota", fmt.Sprint(piece))
	s.start(node)
}

func TestAQuotaStopsNoRepair(t *testing.T) {
	s := startSpread(t, 2, "1+1")
	for _, node := range s.Nodes {
		Check(t, node.Flip("d/vm/image", 0))
		s.lowerQuota(node)
	}
	s.says(s.agent(1, "put", s.source, "copy", "--volume", "new", "--shards", "1+1"), "quota")
	s.requireVerdicts(3, "dd")
	s.agent(0, "repair", s.source)
	s.requireFiles()
}

func TestAQuotaKeepsNoNodeFromCatchingUp(t *testing.T) {
	s := startSpread(t, 2, "1+1")
	s.Nodes[1].Kill()
	s.change(2)
	s.lowerQuota(s.Nodes[1])
	s.awaitStatus("version 2 on 1+1 nodes: it can lose 1")
	s.requireVerdicts(0, "ii")
}
