package client_test

import (
	"bytes"
	"errors"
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
