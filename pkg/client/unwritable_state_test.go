package client_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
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
			if _, err := f.Audit(t.Context(), oneBlock); err == nil {
				t.Error("a sample has passed after damage was found")
			}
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
