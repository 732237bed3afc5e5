package client_test

import (
	"errors"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func TestAChallengeOutlastsAStateThatCannotBeWritten(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 20*block))
	unblock := f.blockState(t)
	var stalled [32]byte
	f.through(stalling(func(c challenge.Challenge) bool {
		stalled = c.Seed
		return true
	}), 0).requireVerdict(client.Unreachable, oneBlock)
	isRepeated := func() bool {
		var seeds [][32]byte
		f.through(stalling(func(c challenge.Challenge) bool {
			seeds = append(seeds, c.Seed)
			return false
		}), 0).requireVerdict(client.Intact, oneBlock)
		return slices.Contains(seeds, stalled)
	}
	if !isRepeated() {
		t.Error("the stalled challenge was not put again while the state could not be written")
	}
	unblock()
	if !isRepeated() {
		t.Error("the stalled challenge was dropped, although its answer could not be stored")
	}
	if isRepeated() {
		t.Error("the challenge is still on record after its answer")
	}
}

// The audit's last answer is made before the rollback, and it stores its walk after the recovery.
func TestAnAuditDuringARecoveryLeavesNoWalkOfTheAbandonedHistory(t *testing.T) {
	f := setUp(t)
	f.put("file", blocksOf(1))
	other := f.newAgent(t)
	toFirst := f.backUp()
	Check(t, f.KMC.Stop())
	f.put("file", random(2, 60*block))
	options := walking(100)
	options.Walk.Period = 5 * time.Hour
	f.requireVerdict(client.Intact, options)

	var answers atomic.Int32
	f.through(onSignature(func(signature *pb.ProveResponse) []any {
		if answers.Add(1) == 2 { // the sample comes first
			toFirst()
			Check(t, f.StartKMC(t.Context()))
			other.put("file", blocksOf(3, 4))
			Must(f.Recover(t.Context(), client.RecoverOptions{Adopt: true}))
		}
		return []any{signature}
	}), 0).requireVerdict(client.Intact, options)
	got := f.requireVerdict(client.Intact, options)
	if got.Coverage.Version != 3 {
		t.Errorf("want a pass over version 3, got %+v", got.Coverage)
	}
}

func TestAServerWithTwoHistoriesIsHeldToBoth(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	writer := f.newAgent(t)
	newcomer := f.newAgent(t)
	restoreKMC := f.backUpKMC()
	toFirst := f.backUp()
	writer.put("file", []byte("two"))
	toSecond := f.backUp()
	toFirst()
	f.requireVerdict(client.Rollback, full)

	restoreKMC()
	newcomer.put("file", []byte("another two"))
	newcomer.put("file", []byte("three"))
	f.requireVerdict(client.Rollback, full)
	toSecond()
	Check(t, f.KMC.Stop())
	f.requireVerdict(client.Rollback, full)
}

func TestASecondHistoryIsKeptAlthoughTheKMCLacksIt(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	writer := f.newAgent(t)
	newcomer := f.newAgent(t)
	newcomer.requireVerdict(client.Intact, full)
	restoreKMC := f.backUpKMC()
	toFirst := f.backUp()
	writer.put("file", []byte("two"))
	toSecond := f.backUp()
	toFirst()
	f.requireVerdict(client.Rollback, full)

	restoreKMC()
	Check(t, f.KMC.Stop())
	newcomer.put("file", []byte("another two"))
	Check(t, f.StartKMC(t.Context()))
	f.requireVerdict(client.Rollback, full)
	toSecond()
	f.requireVerdict(client.Rollback, full)
	Must(f.Recover(t.Context(), client.RecoverOptions{Adopt: true}))
	f.requireVerdict(client.Intact, full)
}

func TestAFileThatIsNoLongerDamagedIsNoLongerNamed(t *testing.T) {
	for _, how := range []string{"repaired", "repaired with its folder", "removed", "removed before an audit of the other"} {
		t.Run(how, func(t *testing.T) {
			f := setUp(t)
			files := map[string][]byte{"a": random(1, 4*block), "b": random(2, 4*block)}
			f.putPath(folder(t, files), "d")
			f.flip("d/a", 0)
			f.flip("d/b", 0)
			f.requireVerdict(client.Damaged, full)
			files["a"] = random(3, 4*block) // so that this one can't be repaired
			source := folder(t, files)
			switch how {
			case "repaired":
				Must(f.Repair(t.Context(), filepath.Join(source, "b"), "d/b", client.RepairOptions{}))
			case "removed":
				Must(f.Remove(t.Context(), "d/b"))
			case "removed before an audit of the other":
				Must(f.Remove(t.Context(), "d/b"))
				f.requireVerdict(client.Damaged, client.AuditOptions{Full: true, Names: []string{"d/a"}})
			default:
				if _, err := f.Repair(t.Context(), source, "d", client.RepairOptions{}); !errors.Is(err, client.ErrMismatch) {
					t.Fatalf("got %v", err)
				}
			}
			for range 3 {
				damage := f.requireVerdict(client.Damaged, client.AuditOptions{}).Damage
				if len(damage) != 1 || damage[0].Name != "d/a" {
					t.Errorf("the damage is %v", damage)
				}
			}
		})
	}
}
