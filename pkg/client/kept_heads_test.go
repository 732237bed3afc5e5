package client_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func TestARollbackOutlastsALongerHistoryAtARestoredKMC(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	auditor := f.grantedAuditor()
	writer := f.newAgent(t)
	newcomer := f.newAgent(t)
	restoreKMC := f.backUpKMC()
	toFirst := f.backUp()
	writer.put("file", []byte("two"))
	toFirst()
	f.requireVerdict(client.Rollback, full)
	auditor.requireVerdict(client.Rollback, full)

	restoreKMC()
	newcomer.put("file", []byte("another two"))
	newcomer.put("file", []byte("three"))
	f.offline(func() {
		f.requireVerdict(client.Unreachable, full)
		auditor.requireVerdict(client.Unreachable, full)
	})
	auditor.requireVerdict(client.Rollback, full)
	f.requireVerdict(client.Rollback, full)
	Must(f.Recover(t.Context(), client.RecoverOptions{Adopt: true}))
	f.requireVerdict(client.Intact, full)

	// An auditor can't recover. This is its way out, as the manual gives it.
	auditor.requireVerdict(client.Rollback, full)
	Check(t, os.Remove(filepath.Join(auditor.dir, "volumes/acme/default.json")))
	auditor.requireVerdict(client.Intact, allInFull)
}

func TestHeadsKeptDuringAnOutageAccuseNoServerThatHasThem(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	writer := f.newAgent(t)
	for i := range 3 {
		writer.put("file", []byte{byte(i)})
		f.offline(func() { f.requireVerdict(client.Unreachable, full) })
	}
	Check(t, f.KMC.Stop())
	f.requireVerdict(client.Intact, full)
}

// The pin is lost too, so the server never gets as far as being held to the kept head.
func TestOneRecoveryNamesAndGivesUpAHeadThatTheKMCHasForgotten(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	writer := f.newAgent(t)
	restoreKMC := f.backUpKMC()
	toFirst := f.backUp()
	f.put("file", []byte("two"))
	writer.put("other", []byte("three"))
	toFirst()
	f.requireVerdict(client.Rollback, full)
	restoreKMC()

	source := filepath.Join(folder(t, map[string][]byte{"file": []byte("two")}), "file")
	got, err := f.Recover(t.Context(), client.RecoverOptions{Source: source, Put: smallBlocks})
	if !errors.Is(err, client.ErrRollback) || len(got.Lost) != 2 || got.Put != nil {
		t.Fatalf("a source that covers one of two lost versions: %+v and %v", got, err)
	}
	Must(f.Recover(t.Context(), client.RecoverOptions{Adopt: true}))
	f.requireVerdict(client.Intact, full)
	writer.requireVerdict(client.Intact, full)
}

func TestASourceDoesNotCoverVersionsThatNobodyRemembers(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	writer := f.newAgent(t)
	restoreKMC := f.backUpKMC()
	toFirst := f.backUp()
	writer.put("other", []byte("two"))
	writer.put("file", []byte("three"))
	toFirst()
	f.requireVerdict(client.Rollback, full)
	restoreKMC()

	source := filepath.Join(folder(t, map[string][]byte{"file": []byte("three")}), "file")
	if _, err := f.Recover(t.Context(), client.RecoverOptions{Source: source, Put: smallBlocks}); !errors.Is(err, client.ErrRollback) {
		t.Fatalf("version 2 was given up without consent: %v", err)
	}
	Must(f.Recover(t.Context(), client.RecoverOptions{Adopt: true}))
	f.requireVerdict(client.Intact, full)
}

func TestThePinIsLodgedEvenIfAKeptHeadTakesItsPlace(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	toFirst := f.backUp()
	restoreKMC := f.backUpKMC()
	f.put("file", []byte("two"))
	toSecond := f.backUp()
	writer := f.newAgent(t)
	writer.put("file", []byte("three"))
	writer.put("file", []byte("four"))
	toSecond()
	f.requireVerdict(client.Rollback, full)

	restoreKMC()
	f.requireVerdict(client.Rollback, full)
	if f.warned("see its log") {
		t.Errorf("a healthy KMC is blamed: %q", f.warnings)
	}
	toFirst()
	f.newAgent(t).requireVerdict(client.Rollback, full)
}
