package unreadable

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	// rounds spreads the reads over the window. A store that fails at random has to fail
	// every read of a range and none of the controls, in each of them.
	rounds = 8
	// rangesPerRound bounds the reads of a round. All ranges are read before and after the rounds.
	rangesPerRound = 32
	readsAtOnce    = 16
	// narrowest is a size that no link or proxy has trouble with.
	narrowest = 512
)

// errReadable ends an examination: a store that fails only now and then has lost nothing.
var errReadable = errors.New("a range that had failed could be read after all")

// A Store is what a Judge examines.
type Store interface {
	// Read reads a range, and returns how many bytes the object has there. It does not try
	// again after a symptom.
	Read(ctx context.Context, r Range) (int, error)
	// Control returns an error unless the store is the right one, and answers reads of other objects.
	Control(ctx context.Context) error
	// Sample names up to n objects that the store should have, chosen without regard to their health.
	Sample(ctx context.Context, n int) ([]string, error)
}

// A Judge decides whether ranges are lost. It is safe for concurrent use.
type Judge struct {
	store  Store
	policy Policy
	known  memory

	// life ends the examinations that have outlasted their callers.
	life  context.Context
	close context.CancelFunc
}

// NewJudge returns a judge, which the caller closes.
func NewJudge(store Store, policy Policy) *Judge {
	life, cancel := context.WithCancel(context.Background())
	return &Judge{store: store, policy: policy, life: life, close: cancel}
}

// Close ends all examinations.
func (j *Judge) Close() { j.close() }

// WasRead tells the judge that a range has been read, so that it forgets any loss in it.
func (j *Judge) WasRead(r Range) { j.known.forget(r) }

// Examine takes ranges whose reads have each just failed with a symptom. It returns nil if all
// of them are lost, and otherwise why there is no verdict.
//
// If ctx ends, the examination goes on. A caller with less patience than the window then gets
// its verdict when it asks again.
func (j *Judge) Examine(ctx context.Context, ranges []Range) error {
	verdict := make(chan error, 1)
	go func() { verdict <- j.examine(j.life, ranges) }()
	select {
	case err := <-verdict:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (j *Judge) examine(ctx context.Context, ranges []Range) error {
	fresh := slices.DeleteFunc(slices.Clone(ranges), j.known.has)
	if len(fresh) > 0 && !j.policy.Accept {
		if err := j.watch(ctx, fresh); err != nil {
			return err
		}
	}
	// Memory only spares the wait. Each verdict rests on reads of its own.
	if err := j.round(ctx, ranges, 1); err != nil {
		return err
	}
	j.known.add(ranges)
	return nil
}

// watch returns nil if the ranges keep failing for the whole window, and little else does.
func (j *Judge) watch(ctx context.Context, ranges []Range) error {
	start := time.Now()
	if err := j.survey(ctx, ranges); err != nil {
		return err
	}
	if err := each(ctx, someOf(ranges), j.narrow); err != nil {
		return err
	}
	due := start
	for i := range rounds {
		due = due.Add(j.policy.Window / rounds)
		select {
		case <-time.After(time.Until(due)):
		case <-ctx.Done():
			return ctx.Err()
		}
		// The count varies, so that a store which fails every nth request can't keep in step.
		if err := j.round(ctx, someOf(ranges), 1+i%3); err != nil {
			return err
		}
	}
	return j.survey(ctx, ranges) // an outage may have spread meanwhile
}

// round returns nil if the ranges fail some times in a row, and the control then works as often.
func (j *Judge) round(ctx context.Context, ranges []Range, times int) error {
	for range times {
		if err := each(ctx, ranges, j.requireFailure); err != nil {
			return err
		}
	}
	for range times {
		if err := j.store.Control(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (j *Judge) requireFailure(ctx context.Context, r Range) error {
	_, err := j.store.Read(ctx, r)
	switch {
	case err == nil:
		j.known.forget(r)
		return errReadable
	case IsSymptom(err):
		return nil
	}
	return err
}

// narrow halves a range until it has a small part that fails. Rot has such a place. A link or
// a proxy that breaks off long answers has none.
func (j *Judge) narrow(ctx context.Context, r Range) error {
	for r.Size > narrowest {
		half := Range{r.Object, r.Offset, r.Size / 2}
		err := j.requireFailure(ctx, half)
		if errors.Is(err, errReadable) {
			half = Range{r.Object, r.Offset + int64(half.Size), r.Size - half.Size}
			err = j.requireFailure(ctx, half)
		}
		if errors.Is(err, errReadable) {
			return fmt.Errorf("%s can be read in small parts, but not %d bytes at once; check the network and any proxy", r.Object, r.Size)
		}
		if err != nil {
			return err
		}
		r = half
	}
	return nil
}

// someOf returns a random choice for one round.
func someOf(ranges []Range) []Range {
	var chosen []Range
	for _, i := range rand.Perm(len(ranges))[:min(len(ranges), rangesPerRound)] { //nolint:gosec // nothing depends on its being secret
		chosen = append(chosen, ranges[i])
	}
	return chosen
}

// each runs do for several items at once, until one fails.
func each[T any](ctx context.Context, items []T, do func(context.Context, T) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(readsAtOnce)
	for _, item := range items {
		group.Go(func() error {
			if err := ctx.Err(); err != nil {
				return err
			}
			return do(ctx, item)
		})
	}
	return group.Wait()
}
