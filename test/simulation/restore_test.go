package simulation_test

import (
	"os"
	"path/filepath"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// Key rotations and restores of the KMC reach beyond one volume, so only a history that has
// a world to itself has them.

// A kmcBackup is a copy of the KMC's folder, and the head in it.
type kmcBackup struct {
	dir  string
	head *volume.SignedHead
}

func (h *history) rotateOrRestore() {
	switch n := h.random.IntN(5); {
	case n < 2:
		op := h.newRotation(h.parties[h.random.IntN(2)]) // the tenant's agents come first
		if h.chance(3) {
			h.addTrick(op)
		}
		h.run(op)
	case n < 3:
		h.backUpKMC()
	default:
		h.restoreKMC()
	}
}

func (h *history) newRotation(p *party) *operation {
	op := &operation{party: p, kind: "rotate-keys", methods: []string{"GetHeads", "Commit"}}
	op.do = func(v *client.Volume) (client.Snapshot, error) {
		if _, err := p.RotateKeys(h.t.Context()); err != nil {
			return client.Snapshot{}, err
		}
		// A rotation does not say which version it has made.
		return v.List(h.t.Context(), "", client.ListOptions{}, func(client.Entry) error { return nil })
	}
	return op
}

func (h *history) backUpKMC() {
	h.tell("the KMC is backed up, at version %d", versionOf(h.kmcHead))
	backup := kmcBackup{dir: filepath.Join(h.t.TempDir(), "kmc"), head: h.kmcHead}
	h.whileKMCIsStopped(func() {
		Check(h.t, os.CopyFS(backup.dir, os.DirFS(h.kmc.KMCDir())))
	})
	h.backups = append(h.backups, backup)
}

func (h *history) restoreKMC() {
	backup := pick(h, h.backups)
	h.tell("the KMC is restored, to version %d", versionOf(backup.head))
	h.seen.add("KMC: is restored")
	h.whileKMCIsStopped(func() {
		Check(h.t, os.RemoveAll(h.kmc.KMCDir()))
		Check(h.t, os.CopyFS(h.kmc.KMCDir(), os.DirFS(backup.dir)))
	})
	h.mu.Lock()
	defer h.mu.Unlock()
	h.kmcHead = backup.head
	h.wasRestored = true
}

func (h *history) whileKMCIsStopped(change func()) {
	Check(h.t, h.kmc.KMC.Stop())
	change()
	Check(h.t, h.kmc.StartKMC(h.t.Context()))
	h.kmcProxy.Reconnect()
}
