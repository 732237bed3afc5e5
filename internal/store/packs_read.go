package store

import (
	"cmp"
	"context"
	"slices"

	"golang.org/x/sync/errgroup"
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

// fetch fills into from the pack of some blocks, and returns the part that the pack has.
func (p *packs) fetch(ctx context.Context, from uint64, into []byte, blocks ...location) ([]byte, error) {
	name := packName(blocks[0].segment)
	n, err := p.bucket.ReadAt(ctx, name, int64(from), into)
	suspect := func(at location) bool { return placeInPack(at.segment, offsetOf(at), cut(into[:n], from, at)) != at }
	if err == nil && slices.ContainsFunc(blocks, suspect) {
		// A wrong or half-started store also has no such object, and a proxy may send other
		// bytes. It is damage only if the store shows that it is ours, and then does so again.
		if err := p.confirm(ctx); err != nil {
			return nil, err
		}
		n, err = p.bucket.ReadAt(ctx, name, int64(from), into)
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
	filled := slices.Grow(buffer, at.size)[:len(buffer)+at.size]
	data, err := p.fetch(context.Background(), offsetOf(at), filled[len(buffer):], at)
	if err != nil || len(data) < at.size {
		return buffer, err
	}
	return filled, nil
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

func (p *packs) readAll(ctx context.Context, locations []location, use func(i int, data []byte)) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(readsPerBatch)
	for _, s := range stretches(locations) {
		group.Go(func() error {
			select {
			case p.readers <- struct{}{}:
				defer func() { <-p.readers }()
			case <-ctx.Done():
				return ctx.Err()
			}
			buffer := buffers.Get().(*[]byte)
			defer buffers.Put(buffer)
			*buffer = slices.Grow((*buffer)[:0], int(s.to-s.from))
			data, err := p.fetch(ctx, s.from, (*buffer)[:s.to-s.from], s.blocks...)
			if err != nil {
				return err
			}
			for j, at := range s.blocks {
				use(s.indexes[j], cut(data, s.from, at))
			}
			return nil
		})
	}
	return group.Wait()
}
