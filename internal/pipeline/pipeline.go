// Package pipeline works on a stream of items in parallel, and finishes them in order.
package pipeline

import (
	"context"
	"runtime"
	"sync"
)

// A Pipeline gathers items into batches. Work runs for many batches at once, and
// Finish for one at a time, in the order of the items.
type Pipeline[T any] struct {
	// A batch is closed at MaxBytes or MaxItems.
	MaxBytes, MaxItems int
	Work               func(context.Context, []T) error
	Finish             func([]T) error
}

// minDepth batches are under way even on few cores, to hide the network's delay.
const minDepth = 6

type batch[T any] struct {
	items []T
	done  chan struct{}
}

// Run calls produce, which adds the items with their sizes. add waits while the
// pipeline is full. The first error stops everything, and nothing runs after Run
// has returned.
func (p Pipeline[T]) Run(ctx context.Context, produce func(add func(item T, size int) error) error) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	queue := make(chan batch[T], max(minDepth, 2*runtime.GOMAXPROCS(0)))
	var running sync.WaitGroup
	running.Go(func() {
		for b := range queue {
			if <-b.done; ctx.Err() != nil {
				continue
			}
			if err := p.Finish(b.items); err != nil {
				fail(err)
			}
		}
	})

	var items []T
	var bytes int
	dispatch := func() {
		b := batch[T]{items, make(chan struct{})}
		items, bytes = nil, 0
		queue <- b
		running.Go(func() {
			defer close(b.done)
			if err := p.Work(ctx, b.items); err != nil {
				fail(err)
			}
		})
	}
	err := produce(func(item T, size int) error {
		if items, bytes = append(items, item), bytes+size; bytes >= p.MaxBytes || len(items) >= p.MaxItems {
			dispatch()
		}
		return context.Cause(ctx)
	})
	if err != nil {
		fail(err)
	} else if len(items) > 0 {
		dispatch()
	}
	close(queue)
	running.Wait()
	return context.Cause(ctx)
}
