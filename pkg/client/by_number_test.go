package client_test

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"

	"go.etcd.io/bbolt"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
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

// requireRepairBeforeRecovery loses the catalog of the server's latest version, which source is a
// copy of, and follows the advice of recover.
func (f *fixture) requireRepairBeforeRecovery(a *agent, id volume.ID, source string) {
	t := f.t
	offered := Must(f.Storage.Store().Volume(id).Latest())
	f.editIndex(func(b *bbolt.Bucket) error { return b.Delete(offered.Catalog.Hash[:]) }, "volumes", id.Path(), "nodes")

	_, err := a.Recover(t.Context(), adopt)
	if err == nil || !strings.Contains(err.Error(), fmt.Sprint("repair --version ", offered.Version)) {
		t.Fatalf("a recovery onto a lost catalog: %v", err)
	}
	result, err := a.Repair(t.Context(), source, "d", client.RepairOptions{Version: offered.Version})
	if err == nil || result.TreeNodes != 1 || result.Audit.Verdict == client.Intact {
		t.Fatalf("got %+v and %v", result, err)
	}
	f.spoiled = false
	Must(a.Recover(t.Context(), adopt))
	a.requireVerdict(client.Intact, allInFull)
}

func TestARepairClearsTheWayForARecovery(t *testing.T) {
	source := folder(t, map[string][]byte{"small": []byte("x"), "large": random(1, 300_000)})
	t.Run("an earlier version", func(t *testing.T) {
		f := setUp(t)
		f.putPath(source, "d")
		rollBack := f.backUp()
		f.put("other", []byte("two"))
		rollBack()
		f.requireRepairBeforeRecovery(f.agent, acme, source)
	})
	t.Run("another history", func(t *testing.T) {
		f := setUp(t)
		rollBack := f.backUp()
		writer := f.newAgent(t)
		f.put("other", []byte("one"))
		rollBack()
		Check(t, f.KMC.Stop())
		writer.putPath(source, "d")
		Check(t, f.StartKMC(t.Context()))
		f.requireRepairBeforeRecovery(f.agent, acme, source)
	})
	t.Run("a lost key", func(t *testing.T) {
		f := setUp(t)
		first, spare := f.twoAgentsWithOwnKeys()
		first.putPath(source, "d")
		f.loseARotation(first, spare)
		f.requireRepairBeforeRecovery(spare.reopen(), volume.ID{Tenant: "own", Volume: acme.Volume}, source)
	})
}

func TestARepairOnAnotherHistorySettlesNoChallenge(t *testing.T) {
	f := setUp(t)
	source := folder(t, map[string][]byte{"small": []byte("x")})
	f.putPath(source, "d")
	writer := f.newAgent(t)
	writer.requireVerdict(client.Intact, full)
	toFirst := f.backUp()
	f.put("file", random(1, 20*block))
	f.through(stalling(func(challenge.Challenge) bool { return true }), 0).requireVerdict(client.Unreachable, oneBlock)
	toFirst()
	Check(t, f.KMC.Stop())
	writer.put("file", random(2, 3*block))
	Check(t, f.StartKMC(t.Context()))

	if _, err := f.Repair(t.Context(), source, "d", client.RepairOptions{Version: 1}); !errors.Is(err, client.ErrRollback) {
		t.Fatalf("got %v", err)
	}
	if unanswered := f.requireVerdict(client.Rollback, oneBlock).Unanswered; len(unanswered) != 1 {
		t.Errorf("the unanswered challenges are %+v", unanswered)
	}
}

func TestARepairDuringARollbackSaysWhyItFailed(t *testing.T) {
	f := setUp(t)
	source := folder(t, map[string][]byte{"file": []byte("one")})
	f.putPath(source, "d")
	rollBack := f.backUp()
	f.put("other", []byte("two"))
	rollBack()
	_, err := f.Repair(t.Context(), source, "typo", client.RepairOptions{Version: 1})
	if !errors.Is(err, client.ErrNotFound) || !errors.Is(err, client.ErrRollback) {
		t.Errorf("got %v", err)
	}
}
