package store

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/boltdb"
	"github.com/holdfast-pdp/holdfast/internal/s3/unreadable"
)

// A failedStretch is one whose read had a symptom of rot.
type failedStretch struct {
	stretch
	err error
}

// tryStretches passes on the blocks that it can read, and returns the stretches that may be rotten.
func (p *packs) tryStretches(ctx context.Context, read readAt, all []stretch, use func(i int, data []byte)) ([]failedStretch, error) {
	var mu sync.Mutex
	var failed []failedStretch
	err := eachStretch(ctx, all, func(ctx context.Context, s stretch) error {
		err := p.readStretch(ctx, read, s, use)
		if !unreadable.IsSymptom(err) {
			return err
		}
		mu.Lock()
		defer mu.Unlock()
		failed = append(failed, failedStretch{s, err})
		return nil
	})
	return failed, err
}

// readFailed passes on the good blocks of stretches that may be rotten, and no bytes for those
// that are lost. All share one examination, so a batch waits for one window at most.
func (p *packs) readFailed(ctx context.Context, failed []failedStretch, use func(i int, data []byte)) error {
	if (examinedPacks{p}).Control(ctx) != nil { // then a request for each block would only add to the store's load
		return p.rideOut(ctx, failed, use)
	}
	again, err := p.tryStretches(ctx, p.reread, stretchesOf(failed), use)
	if err != nil {
		return err
	}
	if len(again) < len(failed) && !p.bucket.Policy().Retry {
		return failed[0].err
	}
	suspects, err := p.tryStretches(ctx, p.reread, singleBlocks(again), use)
	if err != nil || len(suspects) == 0 {
		return err
	}
	ranges := make([]unreadable.Range, len(suspects))
	for i, s := range suspects {
		ranges[i] = s.asRange()
	}
	if doubt := p.judge.Examine(ctx, ranges); doubt != nil {
		if err := p.rideOut(ctx, suspects, use); err != nil {
			return fmt.Errorf("%w; it does not count as damage: %w", err, doubt)
		}
		return nil
	}
	for _, s := range suspects {
		use(s.indexes[0], nil)
	}
	return nil
}

const (
	rereadWait    = 3 * time.Second
	hastyAttempts = 2
)

// reread is TryReadAt for a range that may be rotten. SeaweedFS leaves about one such read in 300
// hanging, which says nothing either way, so the first attempts are given up early.
func (p *packs) reread(ctx context.Context, name string, offset int64, into []byte) (int, error) {
	for range hastyAttempts {
		limited, cancel := context.WithTimeout(ctx, rereadWait)
		n, err := p.bucket.TryReadAt(limited, name, offset, into)
		stalled := limited.Err() != nil
		cancel()
		if err == nil || !stalled {
			return n, err
		}
	}
	return p.bucket.TryReadAt(ctx, name, offset, into)
}

// rideOut treats the failures as an outage, which may end while the reads are tried again.
func (p *packs) rideOut(ctx context.Context, failed []failedStretch, use func(i int, data []byte)) error {
	return eachStretch(ctx, stretchesOf(failed), func(ctx context.Context, s stretch) error {
		return p.readStretch(ctx, p.bucket.ReadAt, s, use)
	})
}

func stretchesOf(failed []failedStretch) []stretch {
	all := make([]stretch, len(failed))
	for i, f := range failed {
		all[i] = f.stretch
	}
	return all
}

// singleBlocks returns a stretch for each block, so that a rotten one takes no neighbour with it.
func singleBlocks(failed []failedStretch) (singles []stretch) {
	for _, f := range failed {
		for i, at := range f.blocks {
			singles = append(singles, stretch{
				pack:    f.pack,
				from:    offsetOf(at),
				to:      offsetOf(at) + uint64(at.size),
				blocks:  f.blocks[i : i+1],
				indexes: f.indexes[i : i+1],
			})
		}
	}
	return singles
}

// examinedPacks is the bucket as its judge sees it.
type examinedPacks struct{ *packs }

func (p examinedPacks) Read(ctx context.Context, r unreadable.Range) (n int, err error) {
	err = p.withBuffer(ctx, r.Size, func(buffer []byte) (err error) {
		n, err = p.reread(ctx, r.Object, r.Offset, buffer)
		return err
	})
	return n, err
}

// Control reads the marker, and asks for pack zero, which never exists. A store may keep the
// packs' folder on other machines than the marker, and then fails that too when those are down.
func (p examinedPacks) Control(ctx context.Context) error {
	if err := p.confirmWith(ctx, p.bucket.TryReadAt); err != nil {
		return err
	}
	_, err := p.Read(ctx, unreadable.Range{Object: packName(0), Size: 1})
	return err
}

// sampledVolumes bounds the pages of the index that a sample reads.
const sampledVolumes = 64

var errSampled = errors.New("the sample is complete")

// Sample takes the packs of each volume's first blocks, whose ids are hashes. It does not list
// the bucket, because a store may leave out just the objects that it can't read.
func (p examinedPacks) Sample(ctx context.Context, n int) ([]string, error) {
	ids, err := p.store.Volumes()
	if err != nil && !errors.Is(err, boltdb.ErrCorrupt) {
		return nil, err
	}
	names := map[string]bool{}
	for _, i := range rand.Perm(len(ids))[:min(len(ids), sampledVolumes)] { //nolint:gosec // nothing depends on its being secret
		err := p.store.Volume(ids[i]).scan(ctx, blocksBucket, func(page []record) error {
			for _, r := range page {
				if record := parseBlockRecord(r.value); record != nil && len(names) < n {
					names[packName(record.at.segment)] = true
				}
			}
			return errSampled
		})
		if err != nil && !errors.Is(err, errSampled) {
			return nil, err
		}
	}
	return slices.Collect(maps.Keys(names)), nil
}
