package store

import (
	"cmp"
	"context"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/holdfast-pdp/holdfast/internal/s3/unreadable"
)

const (
	// A stretch ends at maxStretch bytes, and takes in a gap that costs less than a request.
	maxStretch = 2 << 20
	maxGap     = 16 << 10
	// All batches together hold at most maxReads stretches in memory. One batch gets a
	// share, so that it keeps no other waiting.
	maxReads      = 64
	readsPerBatch = 16
)

// A readAt is a Bucket's ReadAt or TryReadAt.
type readAt func(ctx context.Context, name string, offset int64, into []byte) (int, error)

// fetch fills into from a stretch, and returns the part that the pack has.
func (p *packs) fetch(ctx context.Context, read readAt, s stretch, into []byte) ([]byte, error) {
	name := packName(s.pack)
	n, err := read(ctx, name, int64(s.from), into)
	suspect := func(at location) bool { return placeInPack(at.segment, offsetOf(at), cut(into[:n], s.from, at)) != at }
	if err == nil && slices.ContainsFunc(s.blocks, suspect) {
		// A wrong or half-started store also has no such object, and a proxy may send other
		// bytes. It is damage only if the store shows that it is ours, and then does so again.
		if err := p.confirm(ctx); err != nil {
			return nil, err
		}
		n, err = read(ctx, name, int64(s.from), into)
	}
	return into[:n], outage(err)
}

// cut returns a block out of the bytes of its pack from an offset on, or nil if they end too soon.
func cut(data []byte, from uint64, at location) []byte {
	if start := int(offsetOf(at) - from); start+at.size <= len(data) {
		return data[start : start+at.size]
	}
	return nil
}

func (p *packs) read(at location, buffer []byte) ([]byte, error) {
	err := p.readAll(context.Background(), []location{at}, func(_ int, data []byte) {
		buffer = append(buffer, data...)
	})
	return buffer, err
}

// A stretch is a range of a pack that one request reads, for some blocks of a batch.
type stretch struct {
	pack, from, to uint64
	blocks         []location
	indexes        []int
}

func stretches(locations []location) (all []stretch) {
	order := make([]int, len(locations))
	for i := range order {
		order[i] = i
	}
	slices.SortFunc(order, func(a, b int) int {
		return cmp.Or(cmp.Compare(locations[a].segment, locations[b].segment), cmp.Compare(locations[a].number, locations[b].number))
	})
	for _, i := range order {
		at := locations[i]
		start, end := offsetOf(at), offsetOf(at)+uint64(at.size)
		if n := len(all) - 1; n < 0 || all[n].pack != at.segment || start > all[n].to+maxGap || end-all[n].from > maxStretch {
			all = append(all, stretch{pack: at.segment, from: start})
		}
		last := &all[len(all)-1]
		last.to, last.blocks, last.indexes = max(last.to, end), append(last.blocks, at), append(last.indexes, i)
	}
	return all
}

func (s stretch) asRange() unreadable.Range {
	return unreadable.Range{Object: packName(s.pack), Offset: int64(s.from), Size: int(s.to - s.from)}
}

func (p *packs) readAll(ctx context.Context, locations []location, use func(i int, data []byte)) error {
	failed, err := p.tryStretches(ctx, p.bucket.TryReadAt, stretches(locations), use)
	if err != nil || len(failed) == 0 {
		return err
	}
	return p.readFailed(ctx, failed, use)
}

// readStretch passes the blocks of a stretch to use, unless it fails.
func (p *packs) readStretch(ctx context.Context, read readAt, s stretch, use func(i int, data []byte)) error {
	return p.withBuffer(ctx, int(s.to-s.from), func(buffer []byte) error {
		data, err := p.fetch(ctx, read, s, buffer)
		if err != nil {
			return err
		}
		p.judge.WasRead(s.asRange())
		for j, at := range s.blocks {
			use(s.indexes[j], cut(data, s.from, at))
		}
		return nil
	})
}

// withBuffer waits for its turn among the server's reads, and lends do a buffer.
func (p *packs) withBuffer(ctx context.Context, size int, do func(buffer []byte) error) error {
	select {
	case p.readers <- struct{}{}:
		defer func() { <-p.readers }()
	case <-ctx.Done():
		return ctx.Err()
	}
	buffer := buffers.Get().(*[]byte)
	defer buffers.Put(buffer)
	*buffer = slices.Grow((*buffer)[:0], size)
	return do((*buffer)[:size])
}

// eachStretch runs do for a batch's share of stretches at once, until one fails.
func eachStretch(ctx context.Context, all []stretch, do func(context.Context, stretch) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(readsPerBatch)
	for _, s := range all {
		group.Go(func() error { return do(ctx, s) })
	}
	return group.Wait()
}
