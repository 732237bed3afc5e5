package store

import (
	"encoding/binary"
	"maps"
	"math"
	"slices"
	"sort"
	"sync"
	"time"

	"go.etcd.io/bbolt"

	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

// An activity is what garbage collection must know of the work under way on a volume.
type activity struct {
	// gate is shared by all who make a reference, from looking the object up until
	// they have touched it. A collection has it alone while it deletes.
	gate       sync.RWMutex
	committing sync.RWMutex
	// sweeping keeps a change of the piece away from a sweep.
	sweeping sync.Mutex

	mu    sync.Mutex
	holds []*Hold // oldest first
	clock uint64  // counts holds and touches
	// These are the objects that were touched since the oldest hold began.
	nodes  []touch
	blocks map[fingerprint]uint64
}

type touch struct {
	hash digest.Hash
	at   uint64
}

// A fingerprint is enough of an id for a set of blocks to spare. A collision spares one more.
type fingerprint uint64

func fingerprintOf(id []byte) fingerprint { return fingerprint(binary.LittleEndian.Uint64(id)) }

func (v Volume) activity() *activity {
	a, ok := v.store.activities.Load(v.id)
	if !ok {
		a, _ = v.store.activities.LoadOrStore(v.id, &activity{blocks: map[fingerprint]uint64{}})
	}
	return a.(*activity)
}

func (a *activity) touchNodes(hashes ...digest.Hash) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for i := 0; i < len(hashes) && len(a.holds) > 0; i++ {
		a.clock++
		a.nodes = append(a.nodes, touch{hashes[i], a.clock})
	}
}

func (a *activity) touchBlock(id bls.ID) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.holds) > 0 {
		a.clock++
		a.blocks[fingerprintOf(id[:])] = a.clock
	}
}

// after returns the touches of nodes after a time of the clock.
func (a *activity) after(clock uint64) []touch {
	return a.nodes[sort.Search(len(a.nodes), func(i int) bool { return a.nodes[i].at > clock }):]
}

// A Hold keeps garbage collection away from the versions that were kept when it
// began, from all later ones, and from whatever is added or claimed meanwhile. It is a
// courtesy: without one, a reference to what has gone is refused.
type Hold struct {
	activity *activity
	kept     volume.Kept
	at       uint64
	began    time.Time
}

// Hold begins a hold, which the caller must release.
func (v Volume) Hold() (*Hold, error) {
	a := v.activity()
	a.gate.RLock()
	defer a.gate.RUnlock()
	// No commit may come between, or a collection could let go of what this hold has.
	a.committing.RLock()
	defer a.committing.RUnlock()
	h := &Hold{activity: a}
	err := v.store.index.View(func(tx *bbolt.Tx) error {
		latest, err := v.latest(tx)
		if latest != nil {
			h.kept = latest.Kept
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.clock++
	h.at, h.began, a.holds = a.clock, time.Now(), append(a.holds, h)
	return h, nil
}

// Has reports whether the hold covers a version.
func (h *Hold) Has(version uint64) bool { return h.kept.Has(version) }

// Release ends the hold.
func (h *Hold) Release() {
	a := h.activity
	a.mu.Lock()
	defer a.mu.Unlock()
	i := slices.Index(a.holds, h)
	if a.holds = slices.Delete(a.holds, i, i+1); i > 0 {
		return
	}
	oldest := uint64(math.MaxUint64)
	if len(a.holds) > 0 {
		oldest = a.holds[0].at
	}
	a.nodes = slices.Clone(a.after(oldest))
	if maps.DeleteFunc(a.blocks, func(_ fingerprint, at uint64) bool { return at < oldest }); len(a.blocks) == 0 {
		a.blocks = map[fingerprint]uint64{} // a map never shrinks
	}
}
