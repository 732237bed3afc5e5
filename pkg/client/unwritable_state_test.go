package client_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// blockState makes every write of the agent's state fail, until unblock is called.
func (f *fixture) blockState(t *testing.T) (unblock func()) {
	lock := filepath.Join(f.dir, "volumes/acme/default.json.lock")
	Check(t, os.Remove(lock))
	if err := os.Symlink(filepath.Join(f.dir, "missing/lock"), lock); err != nil {
		t.Skip(err)
	}
	return func() { Check(t, os.Remove(lock)) }
}

func TestDamageOutlastsAStateThatCannotBeWritten(t *testing.T) {
	for name, find := range map[string]func(*testing.T, *fixture){
		"audit": func(_ *testing.T, f *fixture) { f.requireVerdict(client.Damaged, full) },
		"get": func(t *testing.T, f *fixture) {
			_, err := f.Get(t.Context(), "file", filepath.Join(t.TempDir(), "file"), client.GetOptions{})
			if !errors.Is(err, client.ErrDamaged) {
				t.Fatalf("got %v", err)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := setUp(t)
			content := random(1, 200*block)
			f.put("file", content)
			f.flip("file", 9*block)
			unblock := f.blockState(t)
			find(t, f)
			f.requireVerdict(client.Damaged, oneBlock)
			unblock()
			f.requireVerdict(client.Damaged, oneBlock)

			f.put("copy", content) // which heals the block
			f.spoiled = false
			f.requireVerdict(client.Intact, allInFull)
			if f.requireVerdict(client.Intact, oneBlock).Complete {
				t.Error("the damage is still on record")
			}
		})
	}
}

// After a recovery, the challenge's version number may stand for other blocks.
func TestAJournaledChallengeLapsesInARecovery(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 20*block))
	other := f.newAgent(t)
	toFirst := f.backUp()
	Check(t, f.KMC.Stop())
	f.put("more", blocksOf(2))
	unblock := f.blockState(t)
	f.through(stalling(func(challenge.Challenge) bool { return true }), 0).requireVerdict(client.Unreachable, oneBlock)
	unblock()

	toFirst()
	Check(t, f.StartKMC(t.Context()))
	other.put("else", blocksOf(3, 4))
	Must(f.Recover(t.Context(), client.RecoverOptions{Adopt: true}))
	got := f.requireVerdict(client.Intact, oneBlock)
	if len(got.Unanswered) != 1 || got.Unanswered[0].Settled.IsZero() {
		t.Errorf("want a challenge that a full audit has settled, got %+v", got.Unanswered)
	}
}

func TestTheKMCsHeadOutlastsAStateThatCannotBeWritten(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	toFirst := f.backUp()
	f.newAgent(t).put("file", []byte("two"))
	toFirst()
	unblock := f.blockState(t)
	f.requireVerdict(client.Rollback, full)
	Check(t, f.KMC.Stop())
	f.requireVerdict(client.Rollback, full)
	unblock()
	f.requireVerdict(client.Rollback, full)

	Check(t, f.StartKMC(t.Context()))
	next := f.reopen()
	Must(next.Recover(t.Context(), adopt))
	next.requireVerdict(client.Intact, full)
}

// As on a full disk.
func TestAnAgentThatCanWriteNothingAuditsInFull(t *testing.T) {
	f := setUp(t)
	f.put("old", random(2, 200*block))
	Must(f.Remove(t.Context(), "old"))
	f.put("file", random(1, 200*block))
	f.blockState(t)
	Check(t, os.Symlink(filepath.Join(f.dir, "missing/journal"), filepath.Join(f.dir, "volumes/acme/default.journal")))

	if got := f.requireVerdict(client.Intact, oneBlock); got.BlocksChecked != 200 || !f.warned("auditing in full") {
		t.Errorf("got %+v, and the warnings %q", got, f.warnings)
	}
	if got := f.requireVerdict(client.Intact, walking(20)); got.BlocksChecked != 400 {
		t.Errorf("a walk is replaced by %+v", got)
	}
	f.flip("file", 9*block)
	for range 2 {
		f.requireVerdict(client.Damaged, oneBlock)
	}
	if !f.warned("the damage is not on record") {
		t.Errorf("got the warnings %q", f.warnings)
	}
}

func TestAnAgentThatCannotPinStillAuditsAndReads(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	toFirst := f.backUp()
	f.newAgent(t).put("file", []byte("two"))
	f.blockState(t)
	Check(t, f.KMC.Stop())
	f.requireVerdict(client.Intact, full)
	f.requireContent("file", 0, []byte("two"))

	toFirst()
	f.requireVerdict(client.Rollback, full) // the journal has the head
}
