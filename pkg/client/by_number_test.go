package client_test

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func TestAVersionFromBeforeARollbackCanBeReadByItsNumber(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	writer := f.newAgent(t)
	writer.requireVerdict(client.Intact, full)
	toFirst := f.backUp()
	f.put("file", []byte("two"))
	f.put("file", []byte("three"))
	toFirst()
	// The server takes another version 2 while the KMC is down.
	Check(t, f.KMC.Stop())
	writer.put("file", []byte("another two"))

	requireOnlyFirst := func(a *agent) {
		t.Helper()
		var content bytes.Buffer
		result := Must(a.GetWriter(t.Context(), "file", &content, client.GetOptions{Version: 1}))
		if content.String() != "one" || result.Fresh || !a.warned("has a receipt for version 3") {
			t.Errorf("got %q and %+v, with the warnings %q", &content, result.Snapshot, a.warnings)
		}
		for _, version := range []uint64{0, 2, 3} {
			if _, err := a.read("file", client.GetOptions{Version: version}); !errors.Is(err, client.ErrRollback) {
				t.Errorf("version %d: %v", version, err)
			}
		}
		a.requireVerdict(client.Rollback, client.AuditOptions{Version: 1})
	}
	requireOnlyFirst(f.agent) // by its own log
	Check(t, f.StartKMC(t.Context()))
	requireOnlyFirst(f.newAgent(t)) // by the KMC's heads
}

func TestAKeptHeadVouchesForItsParentWhileTheKMCIsDown(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	toFirst := f.backUp()
	f.newAgent(t).put("file", []byte("two"))
	toFirst()
	f.requireVerdict(client.Rollback, full)
	Check(t, f.KMC.Stop())
	f.requireContent("file", 1, []byte("one"))
}

func TestARepairClearsTheWayForARecovery(t *testing.T) {
	f := setUp(t)
	source := folder(t, map[string][]byte{"small": []byte("x"), "large": random(1, 300_000)})
	f.putPath(source, "d")
	first := Must(f.Storage.Store().Volume(acme).Latest())
	toFirst := f.backUp()
	f.put("other", []byte("two"))
	toFirst()
	f.loseNode(first.Catalog.Hash)

	_, err := f.Recover(t.Context(), client.RecoverOptions{Adopt: true})
	if err == nil || !strings.Contains(err.Error(), "repair --version 1") {
		t.Fatalf("a recovery onto a lost catalog: %v", err)
	}
	result, err := f.Repair(t.Context(), source, "d", client.RepairOptions{Version: 1})
	if !errors.Is(err, client.ErrRollback) || result.TreeNodes != 1 || result.Audit.Verdict != client.Rollback {
		t.Fatalf("got %+v and %v", result, err)
	}
	f.spoiled = false
	Must(f.Recover(t.Context(), client.RecoverOptions{Adopt: true}))
	f.requireVerdict(client.Intact, allInFull)
}
