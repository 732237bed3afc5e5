package client_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// rotateUnseenBy has first rotate its own keys. The other agent sees the new head at the KMC, but lacks its key.
func rotateUnseenBy(t *testing.T, first, other *agent) {
	first = first.reopen()
	Must(first.client.RotateKeys(t.Context()))
	if _, err := other.reopen().Audit(t.Context(), full); err == nil {
		t.Fatal("an agent passes a head under a key that it lacks")
	}
}

// loseARotation restores the server and the KMC from before a rotation, whose head the other agent has kept.
func (f *fixture) loseARotation(first, other *agent) {
	rollBack := f.backUp()
	restoreKMC := f.backUpKMC()
	rotateUnseenBy(f.t, first, other)
	rollBack()
	restoreKMC()
}

func TestNothingKeepsARotationFromAskingTheServer(t *testing.T) {
	for _, obstacle := range []string{"a kept head", "a damaged state file"} {
		t.Run(obstacle, func(t *testing.T) {
			f := setUp(t)
			first, spare := f.twoAgentsWithOwnKeys()
			first.put("file", []byte("one"))
			restoreKMC := f.backUpKMC()
			rotateUnseenBy(t, first, spare)
			restoreKMC()
			if obstacle == "a damaged state file" {
				Check(t, os.WriteFile(filepath.Join(spare.dir, "volumes/own/default.json"), []byte("{"), 0o600))
			}
			spare.reopen().requireRotationRefused()
		})
	}
}

func TestOnlyARecoveryGivesUpAHeadWhoseKeyIsLost(t *testing.T) {
	for _, name := range []string{"no second key", "a second key"} {
		t.Run(name, func(t *testing.T) {
			f := setUp(t)
			first, spare := f.twoAgentsWithOwnKeys()
			first.put("file", []byte("one"))
			f.loseARotation(first, spare)

			spare = spare.reopen()
			spare.requireRotationRefused()
			if name == "a second key" {
				if _, err := spare.client.ForceRotateKeys(t.Context()); !errors.Is(err, client.ErrUnreachable) {
					t.Fatalf("the rotation writes to the volume: %v", err)
				}
			}
			spare.requireVerdict(client.Unreachable, full)
			spare.requireContent("file", 1, []byte("one"))
			if !spare.warned("may stand for other files") {
				t.Errorf("the warnings are %q", spare.warnings)
			}
			spare.requireVerdict(client.Unreachable, full)

			if _, err := spare.Recover(t.Context(), client.RecoverOptions{}); !errors.Is(err, client.ErrRollback) {
				t.Fatalf("a recovery that may give nothing up: %v", err)
			}
			if result := Must(spare.Recover(t.Context(), adopt)); !result.MoreMayBeLost {
				t.Errorf("the recovery does not say that it has given a version up: %+v", result)
			}
			spare.requireVerdict(client.Intact, allInFull)
			spare.requireContent("file", 0, []byte("one"))
		})
	}
}

func TestLaterHeadsDoNotCrowdOutOneWhoseKeyIsLost(t *testing.T) {
	const kept = 16 // how many heads an agent keeps
	f := setUp(t)
	first, spare := f.twoAgentsWithOwnKeys()
	first.put("file", []byte("one"))
	writer := spare.clone()
	rollBack := f.backUp()
	restoreKMC := f.backUpKMC()
	for i := range kept {
		first.put("file", []byte{byte(i)})
	}
	rotateUnseenBy(t, first, spare)
	rollBack()
	restoreKMC()

	spare = spare.reopen()
	for i := range kept + 4 {
		writer.put("other", []byte{byte(i)})
		spare.requireVerdict(client.Unreachable, full)
	}
}
