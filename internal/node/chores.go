package node

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/volume"
)

const (
	menders = 2
	// A volume whose mending fails waits from firstRetry up to lastRetry for the next try.
	firstRetry, lastRetry = time.Second, 2 * time.Minute
)

// chores are the volumes to look at. Each is with one worker at a time.
type chores struct {
	mu      sync.Mutex
	volumes map[volume.ID]*chore
	queue   []volume.ID
	wake    chan struct{}
}

type chore struct {
	wanted, busy bool
	deep         bool // every piece is to be read
	pause        time.Duration
}

func newChores() *chores {
	return &chores{volumes: map[volume.ID]*chore{}, wake: make(chan struct{}, menders)}
}

func (c *chores) add(id volume.ID, deep bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	ch := cmp.Or(c.volumes[id], new(chore))
	if c.volumes[id], ch.deep = ch, ch.deep || deep; !ch.wanted && !ch.busy {
		c.enqueue(id)
	}
	ch.wanted = true
}

func (c *chores) enqueue(id volume.ID) {
	c.queue = append(c.queue, id)
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

func (c *chores) take() (id volume.ID, deep, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.queue) == 0 {
		return id, false, false
	}
	id, c.queue = c.queue[0], c.queue[1:]
	ch := c.volumes[id]
	deep, *ch = ch.deep, chore{busy: true, pause: ch.pause}
	return id, deep, true
}

// end keeps a volume that has failed busy for its pause, because its own report of the
// failure would bring it back at once.
func (c *chores) end(id volume.ID, deep bool, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch ch := c.volumes[id]; {
	case err != nil:
		ch.deep, ch.pause = ch.deep || deep, min(max(2*ch.pause, firstRetry), lastRetry)
		time.AfterFunc(ch.pause, func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			ch.busy, ch.wanted = false, true
			c.enqueue(id)
		})
	case ch.wanted:
		ch.busy, ch.pause = false, 0
		c.enqueue(id)
	default:
		delete(c.volumes, id)
	}
}

// failing counts the volumes whose last try failed.
func (c *chores) failing() (n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, ch := range c.volumes {
		if ch.pause > 0 {
			n++
		}
	}
	return n
}

func (c *chores) work(ctx context.Context, do func(ctx context.Context, id volume.ID, deep bool) error) {
	for ctx.Err() == nil {
		if id, deep, ok := c.take(); ok {
			c.end(id, deep, do(ctx, id, deep))
			continue
		}
		select {
		case <-ctx.Done():
		case <-c.wake:
		}
	}
}
