package client

import (
	"slices"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/holdfast-pdp/holdfast/internal/shuffle"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

// A Walk has a series of audits cover every block and small file, in an order that only
// the agent knows. Each pass covers the version that was the latest when it began, and
// the agent's folder remembers how far it has come.
type Walk struct {
	// Period is the time that a pass may take, and Every the longest pause between audits.
	Period, Every time.Duration
	// Budget bounds the bytes that each server reads for the sample and the walk of one
	// audit. If it is too small for the Period, the pass takes longer.
	Budget uint64
}

// Coverage says how far a walk has come.
type Coverage struct {
	// Covered of Total blocks and small files of Version have been proved in this pass.
	Version, Covered, Total uint64
	Began                   time.Time
	// Completed is when the last whole pass ended, or zero.
	Completed time.Time
	// Behind says that the budget is too small for the period.
	Behind bool
}

type walkState struct {
	Key       [32]byte  `json:"key"`
	Version   uint64    `json:"version"`
	Covered   uint64    `json:"covered"`
	Total     uint64    `json:"total"`
	Began     time.Time `json:"began"`
	Completed time.Time `json:"completed,omitzero"`
}

func (w *walkState) order() shuffle.Order { return shuffle.New(w.Key, w.Total) }

// putWithWalk puts the audit's own challenge, and then the walk's.
func (a *audit) putWithWalk(s *session, head *volume.SignedHead) error {
	walk, blockSize := a.options.Walk, uint64(head.Params.BlockSize/head.Params.Shards.ToRead())
	samples := uint64(a.challenge.Samples)
	cost := min(samples, head.Catalog.Blocks)*blockSize + min(samples, head.Catalog.Small)*uint64(head.Params.SmallLimit)
	if walk != nil && cost > walk.Budget {
		return errorf(ErrInvalid, "the sample alone may read %d MiB, which is more than the budget; raise that, or lower the confidence", (cost+1<<20-1)>>20)
	}
	if err := a.put(s, head, a.challenge); err != nil || walk == nil {
		return err
	}
	sampled, w := a.result, nextPass(a.known.Walk, head)
	// The share that ends the pass in time, if the next audits come no later than promised.
	left, turns := w.Total-w.Covered, uint64(max(1, (walk.Period-time.Since(w.Began))/max(walk.Every, 1)))
	due := (left + turns - 1) / turns
	n := min(due, (walk.Budget-cost)/blockSize, challenge.MaxSamples)
	if sampled.Complete && w.Version == head.Version {
		n, due, w.Covered = 0, 0, w.Total
	}
	err := a.putShare(s, w, n)
	switch verdict := verdictOf(asVerdict(err)); {
	case transport.CodeOf(err) == codes.NotFound && s.hasExpired(w.Version):
		n, err, a.result = 0, nil, sampled
	case verdict == Damaged:
		if a.version = w.Version; a.result.BlocksChecked+a.result.SmallFilesChecked < n {
			n = 0 // the answer broke off, and the rest of the share is unproved
		}
	case verdict != Intact: // the same share is due again
		return err
	}
	if w.Covered += n; w.Covered == w.Total {
		w.Completed = time.Now()
	}
	a.learn(func(h *health) { h.Walk = w })
	if err == nil && n > 0 {
		sampled.BlocksChecked, sampled.SmallFilesChecked = sampled.BlocksChecked+a.result.BlocksChecked, sampled.SmallFilesChecked+a.result.SmallFilesChecked
		a.result = sampled
	}
	a.result.Coverage = &Coverage{w.Version, w.Covered, w.Total, w.Began, w.Completed, n < due}
	return err
}

// nextPass returns the pass under way, or a new one. If the version of a pass has expired,
// it begins again with the latest, in the time that is left.
func nextPass(old *walkState, head *volume.SignedHead) *walkState {
	w := &walkState{Key: challenge.NewSeed(), Version: head.Version, Total: head.Catalog.Blocks + head.Catalog.Small, Began: time.Now()}
	switch {
	case old == nil:
	case old.Covered >= old.Total:
		w.Completed = old.Completed
	case old.Version > head.Version || !head.Kept.Has(old.Version):
		w.Completed, w.Began = old.Completed, old.Began
	default:
		*w = *old
	}
	return w
}

func (a *audit) putShare(s *session, w *walkState, n uint64) error {
	if n == 0 {
		return nil
	}
	if err := s.reachBack(w.Version); err != nil {
		return err
	}
	head, order := s.history.at(w.Version), w.order()
	c := challenge.Challenge{Seed: challenge.NewSeed()}
	for i := range n {
		if position := order.At(w.Covered + i); position < head.Catalog.Blocks {
			c.Blocks = append(c.Blocks, position)
		} else {
			c.Small = append(c.Small, position-head.Catalog.Blocks)
		}
	}
	slices.Sort(c.Blocks)
	slices.Sort(c.Small)
	return a.put(s, head, c)
}
