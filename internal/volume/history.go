package volume

import (
	"math"
	"path"
	"slices"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/wire"
)

// An Op is what a version did.
type Op byte

// The operations. Those up to OpRecover change what the files hold.
const (
	OpPut Op = iota
	OpRemove
	OpEdit
	OpRecover
	OpRetain
	OpExpire
	OpSwap
	OpRebuild
	OpRotate
)

var opNames = [...]string{"put", "rm", "edit", "recover", "retention", "expire", "swap", "rebuild", "rotate"}

// A later release may add operations up to maxOp without a new format.
const maxOp = 127

func (op Op) String() string {
	if op > OpRotate {
		return "other"
	}
	return opNames[op]
}

// ChangesFiles reports whether op is more than housekeeping, as an unknown one may be.
func (op Op) ChangesFiles() bool { return op <= OpRecover || op > OpRotate }

const maxSubjectSize = 255

// A Change says what a version did.
type Change struct {
	Op Op
	// Subject is a name that all changed files lie under. Empty means the whole volume.
	Subject string
}

// NewChange returns the change whose subject is the longest that covers all names.
func NewChange(op Op, names ...string) Change {
	if len(names) == 0 {
		return Change{Op: op}
	}
	subject := names[0]
	for len(subject) > maxSubjectSize || slices.ContainsFunc(names, func(name string) bool { return !Under(name, subject) }) {
		if subject = path.Dir(subject); subject == "." {
			return Change{Op: op}
		}
	}
	return Change{op, subject}
}

func (c Change) append(b []byte) []byte { return wire.AppendBytes(append(b, byte(c.Op)), c.Subject) }

func readChange(r *wire.Reader) Change {
	return Change{Op(r.Count(maxOp)), string(r.Bytes(maxSubjectSize))}
}

// MaxLost bounds the runs of lost versions that a head lists.
const MaxLost = 32

// Kept says which versions the server must hold. It is the only thing that excuses
// a missing block, and a later head can't take the excuse back.
type Kept struct {
	Retention Retention
	// Expired is the latest version that the retention has let go. So are all before it.
	Expired uint64
	// Lost are the versions after that which the server rolled back, and which the
	// tenant has given up. They ascend.
	Lost []Versions
}

// Versions is a run of versions, both ends included.
type Versions struct{ First, Last uint64 }

// A Retention keeps each state of the files that one of its rules keeps. The zero
// Retention keeps all. A state lasts from one version that changes files to the
// next, so housekeeping pushes nothing out.
type Retention struct {
	// States keeps that many of the latest.
	States uint64
	// Age keeps those that were current that long ago, or since. It is in whole seconds.
	Age time.Duration
}

// Has reports whether a version, which is not after the head's own, is kept.
func (k Kept) Has(version uint64) bool {
	return version > k.Expired && !slices.ContainsFunc(k.Lost, func(run Versions) bool { return run.First <= version && version <= run.Last })
}

// within reports whether k keeps none of the versions that earlier had let go.
func (k Kept) within(earlier Kept) bool {
	for _, gone := range earlier.Lost {
		first := max(gone.First, k.Expired+1)
		if first <= gone.Last && !slices.ContainsFunc(k.Lost, func(run Versions) bool { return run.First <= first && gone.Last <= run.Last }) {
			return false
		}
	}
	return k.Expired >= earlier.Expired
}

// Lose gives up a run of versions that ends after all that k has lost so far.
func (k *Kept) Lose(run Versions) {
	n := len(k.Lost)
	for ; n > 0 && k.Lost[n-1].Last+1 >= run.First; n-- {
		run.First = min(run.First, k.Lost[n-1].First)
	}
	k.Lost = append(k.Lost[:n:n], run) // a copy: the head before shares the list
	k.ExpireThrough(k.Expired)
}

// ExpireThrough lets go of all up to a version, and of any lost run that touches it.
func (k *Kept) ExpireThrough(version uint64) {
	for k.Expired = max(k.Expired, version); len(k.Lost) > 0 && k.Lost[0].First <= k.Expired+1; k.Lost = k.Lost[1:] {
		k.Expired = max(k.Expired, k.Lost[0].Last)
	}
}

// Expire applies the retention. at returns any earlier version that is kept. aged is the
// latest version that is known to be as old as the retention's Age.
func (h *Head) Expire(at func(version uint64) *Head, aged uint64) {
	rule := h.Kept.Retention
	if rule == (Retention{}) {
		return
	}
	var later uint64   // states after the one at hand
	var endedBy uint64 // the version that began the next of those
	for version := h.Version; version > h.Kept.Expired; version-- {
		if !h.Kept.Has(version) {
			continue
		}
		if later >= max(rule.States, 1) && (rule.Age == 0 || endedBy <= aged) {
			h.Kept.ExpireThrough(version)
			return
		}
		if h.beginsState(at, version) {
			later++
			endedBy = version
		}
	}
}

// beginsState reports whether a kept version has other files than the kept one before it. A
// recovery has not, unless it was given a source.
func (h *Head) beginsState(at func(version uint64) *Head, version uint64) bool {
	head := h
	if version < h.Version {
		head = at(version)
	}
	if head.Change.Op != OpRecover {
		return head.Change.Op.ChangesFiles()
	}
	for before := version - 1; before > h.Kept.Expired; before-- {
		if h.Kept.Has(before) {
			return at(before).Catalog != head.Catalog
		}
	}
	return true
}

// clockSkew is how far the clocks of two writers may differ without either being wrong.
const clockSkew = 5 * time.Minute

// Aged returns the latest version before h that, by the times in the heads, was made at least
// the retention's Age before now. It is zero if there is none.
//
// A head that is dated before an earlier one, or after now, is from a wrong clock. Its age shows
// only once a later head is old enough.
func (h *Head) Aged(at func(version uint64) *Head, now time.Time) (aged uint64) {
	var latest time.Time // of the heads so far
	for version := h.Kept.Expired + 1; version < h.Version; version++ {
		made := at(version).Time
		if made.After(now) || made.Before(latest.Add(-clockSkew)) {
			continue
		}
		if made.After(latest) {
			latest = made
		}
		if now.Sub(latest) >= h.Kept.Retention.Age {
			aged = version
		}
	}
	return aged
}

func (k Kept) append(b []byte) []byte {
	for _, v := range []uint64{k.Retention.States, uint64(k.Retention.Age / time.Second), k.Expired, uint64(len(k.Lost))} {
		b = wire.AppendUint(b, v)
	}
	for _, run := range k.Lost {
		b = wire.AppendUint(wire.AppendUint(b, run.First), run.Last)
	}
	return b
}

// readKept refuses what would let go of the head's own version.
func readKept(r *wire.Reader, version uint64) Kept {
	k := Kept{Retention{r.Uint(), time.Duration(r.UintMax(uint64(math.MaxInt64/time.Second))) * time.Second}, r.UintMax(version - 1), nil}
	after := k.Expired
	for range r.Count(MaxLost) {
		run := Versions{r.Uint(), r.UintMax(version - 1)}
		if run.First <= after+1 || run.First > run.Last {
			r.Fail("the lost versions are out of order")
		}
		k.Lost, after = append(k.Lost, run), run.Last
	}
	return k
}
