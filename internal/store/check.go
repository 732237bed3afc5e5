package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"go.etcd.io/bbolt"

	"github.com/holdfast-pdp/holdfast/internal/boltdb"
	"github.com/holdfast-pdp/holdfast/internal/parallel"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

// Totals count what a check has read, or a collection has deleted.
type Totals struct{ Heads, Nodes, Blocks, Bytes uint64 }

// Add adds more to t.
func (t *Totals) Add(more Totals) {
	*t = Totals{t.Heads + more.Heads, t.Nodes + more.Nodes, t.Blocks + more.Blocks, t.Bytes + more.Bytes}
}

// A Check reads all of a volume, and verifies every hash, reference, signature and tag.
type Check struct {
	// Keys and Powers are by epoch. What is missing here goes unchecked.
	Keys   volume.Keys
	Powers []*bls.Powers
	// Problem is called for each fault, by one goroutine at a time.
	Problem func(error)
	Totals

	volume   Volume
	mu       sync.Mutex
	noPowers sync.Once
}

// Run checks v. Damage is no error: it goes to c.Problem.
func (c *Check) Run(ctx context.Context, v Volume) error {
	c.volume = v
	for _, pass := range []func(context.Context) error{c.heads, c.nodes, c.blocks} {
		if err := pass(ctx); errors.Is(err, boltdb.ErrCorrupt) {
			c.report(err)
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (c *Check) report(err error) {
	if err != nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.Problem(err)
	}
}

// refs returns an error unless all that n refers to is in the index.
func (c *Check) refs(n *volume.Node) error {
	return c.volume.store.index.View(func(tx *bbolt.Tx) error {
		return c.volume.admission(tx).check(n)
	})
}

func (c *Check) heads(ctx context.Context) error {
	var previous *volume.SignedHead
	var kept volume.Kept
	if latest, _ := c.volume.Latest(); latest != nil { // if it is damaged, the scan will say so
		kept = latest.Kept
	}
	err := c.volume.scan(ctx, headsBucket, func(page []record) error {
		for _, r := range page {
			c.Heads++
			head, err := volume.ParseHead(r.value)
			switch {
			case r.err != nil || err != nil:
				c.report(fmt.Errorf("the head with the key %x is damaged", r.key))
			case head.ID != c.volume.id || head.Version != c.Heads || previous != nil && !head.Follows(previous):
				c.report(fmt.Errorf("version %d does not follow the head before it", head.Version))
			case kept.Has(head.Version):
				if err := c.refs(&volume.Node{Children: head.Links()}); err != nil {
					c.report(fmt.Errorf("version %d: %w", head.Version, err))
				}
			}
			previous = head
		}
		return nil
	})
	if err == nil {
		err = c.volume.checkLatest()
	}
	if previous != nil && c.Keys != nil { // the hashes carry this signature back to the first head
		c.report(previous.Verify(c.Keys...))
	}
	return err
}

func (c *Check) nodes(ctx context.Context) error {
	return c.volume.scan(ctx, nodesBucket, func(page []record) error {
		c.Nodes += uint64(len(page))
		parallel.For(len(page), func(i int) {
			claim, b := splitNode(page[i].value)
			n, err := volume.ParseNode(b)
			if err != nil || !bytes.Equal(n.Hash[:], page[i].key) || !bytes.Equal(n.Claim, claim) {
				c.report(fmt.Errorf("the tree node %.8x is damaged", page[i].key))
			} else if err := c.refs(n); err != nil {
				c.report(fmt.Errorf("the tree node %.8x: %w", page[i].key, err))
			}
		})
		return nil
	})
}

func (c *Check) blocks(ctx context.Context) error {
	return c.volume.scan(ctx, blocksBucket, func(page []record) error {
		tags := make([]bls.Aggregate, len(c.Powers))
		var ids [][]byte
		var records []*blockRecord
		var locations []location
		for _, r := range page {
			if stored := parseBlockRecord(r.value); stored != nil {
				ids, records, locations = append(ids, r.key), append(records, stored), append(locations, stored.at)
			} else {
				c.report(fmt.Errorf("the index record of the block %.8x is damaged", r.key))
			}
		}
		var size atomic.Uint64
		err := c.volume.store.payloads.readAll(ctx, locations, func(i int, data []byte) {
			size.Add(uint64(len(data)))
			c.block(ids[i], records[i], data, tags)
		})
		c.Blocks, c.Bytes = c.Blocks+uint64(len(page)), c.Bytes+size.Load()
		for i, powers := range c.Powers {
			if powers != nil && err == nil {
				c.report(c.Keys[i].CheckTags(&tags[i], powers))
			}
		}
		return err
	})
}

func (c *Check) block(key []byte, stored *blockRecord, data []byte, tags []bls.Aggregate) {
	block := bls.NewBlock(data)
	if id := block.ID(); !bytes.Equal(id[:], key) {
		switch file, offset, err := c.volume.store.payloads.locate(stored.at); {
		case err != nil:
			c.report(fmt.Errorf("the block %.8x is gone: %w", key, err))
		case len(data) == 0:
			c.report(fmt.Errorf("the block %.8x is gone: %s is missing, has been cut short, or can't be read there", key, file))
		default:
			c.report(fmt.Errorf("the block %.8x, at byte %d of %s, is damaged", key, offset, file))
		}
	} else if stored.tagged() && stored.epoch >= 1 && int(stored.epoch) <= len(tags) {
		if c.Powers[stored.epoch-1] == nil {
			c.noPowers.Do(func() {
				c.report(errors.New("the tenant's powers are damaged; its next put or audit sends them again"))
			})
		}
		c.report(tags[stored.epoch-1].Add(block, stored.tag, bls.RandomCoefficient()))
	}
}
