//go:build unix

package test

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
)

// damageANodeThatIsBehind leaves node-3 of 1+2 stopped at version 1, with a damaged piece. The source is a copy of that version.
func damageANodeThatIsBehind(t *testing.T) *spread {
	s := startSpread(t, 3, "1+2")
	s.awaitProof()
	Check(t, s.Nodes[2].Flip("d/vm/image", 0))
	restoreSource := copyOf(t, s.source)
	first := s.image
	s.Nodes[2].Kill()
	s.change(2)
	restoreSource()
	s.image = first
	return s
}

func TestAnOlderVersionCanBeSalvagedAndRepairedWhileTheLatestIsLost(t *testing.T) {
	s := damageANodeThatIsBehind(t)
	Check(t, s.Nodes[0].Destroy())
	Check(t, s.Nodes[1].Destroy())
	s.start(s.Nodes[2])
	s.agent(0, "get", "d/etc", filepath.Join(t.TempDir(), "etc"), "--version", "1")

	s.startEmpty(s.Nodes[:2]...)
	s.giveUp()
	s.awaitStatus("too little to rebuild")
	dest := filepath.Join(t.TempDir(), "d")
	s.agent(3, "get", "d", dest, "--salvage", "--version", "1")
	saved := Must(os.ReadFile(filepath.Join(dest, "etc", "7")))
	if !bytes.Equal(saved, Must(os.ReadFile(filepath.Join(s.source, "etc", "7")))) {
		t.Error("an undamaged file differs")
	}

	s.agent(3, "repair", s.source, "--version", "1") // the verdict stays the rollback
	s.followRecovery()
}

func TestAnOlderVersionCanBeRepairedWhileTheLatestIsOutOfReach(t *testing.T) {
	s := damageANodeThatIsBehind(t)
	s.Nodes[0].Kill()
	s.Nodes[1].Kill()
	s.start(s.Nodes[2])

	s.agent(4, "repair", s.source, "--version", "1")
	s.requireFiles("--version", "1")
}
