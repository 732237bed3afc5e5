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

// fetch fills into from a pack, and returns the part of it that the pack has.
func (p *packs) fetch(ctx context.Context, number, offset uint64, into []byte) ([]byte, error) {
	n, err := p.bucket.ReadAt(ctx, packName(number), int64(offset), into)
	if err == nil && n < len(into) {
		// A wrong or half-started store also says that it has no such object. Only ours can
		// have lost one, and it must say so again after it has shown that it is ours.
		if err := p.confirm(ctx); err != nil {
			return nil, err
		}
		n, err = p.bucket.ReadAt(ctx, packName(number), int64(offset), into)
	}
	return into[:n], outage(err)
}

func (p *packs) read(at location, buffer []byte) ([]byte, error) {
	filled := slices.Grow(buffer, at.size)[:len(buffer)+at.size]
	data, err := p.fetch(context.Background(), at.segment, at.number, filled[len(buffer):])
	if err != nil || len(data) < at.size {
		return buffer, err
	}
	return filled, nil
}

// A stretch is a range of a pack that one request reads, for the locations with these indexes.
type stretch struct {
	pack, from, to uint64
	members        []int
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
		end := at.number + uint64(at.size)
		if n := len(all) - 1; n < 0 || all[n].pack != at.segment || at.number > all[n].to+maxGap || end-all[n].from > maxStretch {
			all = append(all, stretch{pack: at.segment, from: at.number})
		}
		last := &all[len(all)-1]
		last.to, last.members = max(last.to, end), append(last.members, i)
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
			data, err := p.fetch(ctx, s.pack, s.from, (*buffer)[:s.to-s.from])
			if err != nil {
				return err
			}
			for _, i := range s.members {
				if from, size := int(locations[i].number-s.from), locations[i].size; from+size <= len(data) {
					use(i, data[from:from+size])
				} else {
					use(i, nil)
				}
			}
			return nil
		})
	}
	return group.Wait()
}
