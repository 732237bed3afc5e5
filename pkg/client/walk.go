package client

import (
	"cmp"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/shuffle"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

// A Walk has a series of audits cover every block and small file, in an order that only
// the agent knows. Each pass covers the version that was the latest when it began and the
// kept versions before it, and the agent's folder remembers how far it has come.
type Walk struct {
	// Period is the time that a pass may take, and Every the longest pause between audits.
	Period, Every time.Duration
	// Budget bounds the bytes that each server reads for the sample and the walk of one
	// audit. If it is too small for the Period, the pass takes longer.
	Budget uint64
}

// Coverage says how far a walk has come.
type Coverage struct {
	// Covered of Total blocks and small files have been proved in this pass. They are those
	// of Version, and those that only the kept versions before it have.
	Version, Covered, Total uint64
	Began                   time.Time
	// Completed is when the last whole pass ended, or zero.
	Completed time.Time
	// Behind says that the budget is too small for the period, or for the time that a version is kept.
	Behind bool
}

type walkState struct {
	Key       [32]byte  `json:"key"`
	Version   uint64    `json:"version"`
	Covered   uint64    `json:"covered"`
	Total     uint64    `json:"total"`
	Began     time.Time `json:"began"`
	Completed time.Time `json:"completed,omitzero"`
	// Restarted is when the pass began again, because its version had expired. It must then end
	// by Deadline, before the same happens to the next.
	Restarted time.Time `json:"restarted,omitzero"`
	Deadline  time.Time `json:"deadline,omitzero"`
	// Older is nil until it has been counted. Covered and Total don't include it.
	Older *olderWalk `json:"older,omitempty"`
}

func (w *walkState) isOver() bool {
	return w.Covered >= w.Total && (w.Older == nil || w.Older.Version == 0)
}

func (w *walkState) order() shuffle.Order { return shuffle.New(w.Key, w.Total) }

// pieceSize is the most that a server reads for one block.
func pieceSize(head *volume.SignedHead) uint64 {
	return uint64(head.Params.BlockSize / head.Params.Shards.ToRead())
}

func sampleCost(head *volume.SignedHead, samples int) uint64 {
	blocks := min(uint64(samples), head.Catalog.Blocks)
	small := min(uint64(samples), head.Catalog.Small)
	return blocks*pieceSize(head) + small*uint64(head.Params.SmallLimit)
}

// checkBudget accepts a nil w.
func (w *Walk) checkBudget(head *volume.SignedHead, samples int) error {
	cost := sampleCost(head, samples)
	if w != nil && cost > w.Budget {
		return errorf(ErrInvalid, "the sample alone may read %d MiB, which is more than the budget; raise that, or lower the confidence", (cost+1<<20-1)>>20)
	}
	return nil
}

// due returns the share that ends the pass in time, if the next audits come no later than promised.
func (w *Walk) due(left uint64, pass *walkState) uint64 {
	remaining := w.Period - time.Since(pass.Began)
	if !pass.Deadline.IsZero() {
		remaining = min(remaining, time.Until(pass.Deadline))
	}
	turns := uint64(max(1, remaining/max(w.Every, 1)))
	return (left + turns - 1) / turns
}

// walk challenges the next share of the pass, after the audit's own sample of head has passed.
func (a *audit) walk(s *session, head *volume.SignedHead) error {
	passed := a.result
	w := nextPass(a.known.Walk, head)
	if w.Older == nil {
		older, err := a.beginOlder(s, w.Version)
		if err != nil {
			return err
		}
		w.Older = older
	}
	w.Older = new(*w.Older) // the known state still refers to it
	if passed.Complete && w.Version == head.Version {
		w.Covered = w.Total
	}
	own, older, behind := a.shares(w, head, passed.Complete)
	err := a.walkOwn(s, w, own, &passed)
	if err == nil {
		err = a.walkOlder(s, w, older, &passed)
	}
	if err != nil && !accuses(err) { // the same share is due again
		return err
	}
	if w.isOver() {
		w.Completed = time.Now()
	}
	a.learn(func(h *health) { h.Walk = w })
	a.coverage = &Coverage{w.Version, w.Covered + w.Older.Covered, w.Total + w.Older.Total, w.Began, w.Completed, behind}
	if err == nil {
		a.result = passed
	}
	return err
}

// shares says how many objects to cover now, of the pass's own version and of the older ones.
// Both go on side by side, so that neither waits while its versions expire.
func (a *audit) shares(w *walkState, head *volume.SignedHead, isSmall bool) (own, older uint64, behind bool) {
	walk := a.options.Walk
	olderLeft := w.Older.Total - w.Older.Covered
	own = walk.due(w.Total-w.Covered, w)
	older = walk.due(olderLeft, w)
	if w.Older.Version != 0 { // a healed node can bring more to light than was counted
		older = max(older, 1)
	}
	afford := min((walk.Budget-sampleCost(head, a.challenge.Samples))/pieceSize(head), challenge.MaxSamples)
	if own+older > afford {
		older = min(older, uint64(float64(afford)*float64(older)/float64(own+older)+0.5))
		return min(own, afford-older), older, true
	}
	// The sample covers a small volume whole, and its history need not wait either.
	if isSmall {
		older = max(older, min(uint64(a.challenge.Samples), afford-own))
	}
	return own, older, false
}

// nextPass returns the pass under way, or a new one. If the version of a pass has expired,
// it begins again with the latest: positions in one version say nothing of another.
func nextPass(old *walkState, head *volume.SignedHead) *walkState {
	w := &walkState{Key: challenge.NewSeed(), Version: head.Version, Total: head.Catalog.Blocks + head.Catalog.Small, Began: time.Now()}
	switch {
	case old == nil:
	case old.isOver():
		w.Completed = old.Completed
	case old.Version > head.Version || !head.Kept.Has(old.Version):
		w.Completed = old.Completed
		w.Began = old.Began
		w.Restarted = time.Now()
		// The next version may go a little sooner, so a third of the time is left spare.
		lasted := w.Restarted.Sub(cmp.Or(old.Restarted, old.Began))
		w.Deadline = w.Restarted.Add(lasted / 3 * 2)
	default:
		*w = *old
	}
	return w
}

// walkOwn covers n more objects of the pass's own version.
func (a *audit) walkOwn(s *session, w *walkState, n uint64, passed *AuditResult) error {
	if n == 0 {
		return nil
	}
	if err := s.reachBack(w.Version); err != nil {
		return err
	}
	head := s.history.at(w.Version)
	order := w.order()
	share := make([]object, n)
	for i := range n {
		share[i].position = order.At(w.Covered + i)
		if share[i].position >= head.Catalog.Blocks {
			share[i].position -= head.Catalog.Blocks
			share[i].key.small = true
		}
	}
	covered, err := a.putShare(s, head, share, passed)
	w.Covered += covered
	return err
}

// putShare challenges objects, and adds those that are proved to passed. It returns how many
// are covered: all, damaged or not, or none if the answer broke off.
func (a *audit) putShare(s *session, head *volume.SignedHead, share []object, passed *AuditResult) (uint64, error) {
	if len(share) == 0 {
		return 0, nil
	}
	err := a.put(s, head, listing(share))
	if a.result.BlocksChecked+a.result.SmallFilesChecked < uint64(len(share)) {
		return 0, err
	}
	passed.BlocksChecked += a.result.BlocksChecked
	passed.SmallFilesChecked += a.result.SmallFilesChecked
	return uint64(len(share)), err
}
