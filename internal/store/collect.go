package store

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"go.etcd.io/bbolt"

	"github.com/holdfast-pdp/holdfast/internal/boltdb"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

const (
	// A segment is rewritten when one part in wasteShare of it is garbage. That bounds
	// both the space that stays lost and the bytes copied for each byte freed.
	wasteShare = 10
	// residentsPerScan bounds the locations that are held in memory.
	residentsPerScan = 1 << 18
	moveBytes        = 8 << 20
)

// Collect deletes what no kept version of the volume needs, and gives disk space back.
// It is safe beside all other calls.
func (v Volume) Collect(ctx context.Context) (Totals, error) {
	return v.store.collect(ctx, 0, func(id volume.ID) bool { return id == v.id })
}

// Collect is Volume.Collect for all volumes, but it spares blocks younger than grace.
func (s *Store) Collect(ctx context.Context, grace time.Duration) (Totals, error) {
	if s.tidy.Swap(true) {
		return Totals{}, nil
	}
	return s.collect(ctx, grace, func(volume.ID) bool { return true })
}

func (s *Store) collect(ctx context.Context, grace time.Duration, chosen func(volume.ID) bool) (deleted Totals, err error) {
	s.collecting.Lock()
	defer s.collecting.Unlock()
	unfinished := false
	defer func() {
		if unfinished || err != nil {
			s.tidy.Store(false)
		}
	}()
	// What a corrupt index has lost track of would look like garbage.
	ids, err := s.Volumes()
	if err := cmp.Or(err, s.CheckIndex()); err != nil {
		return deleted, err
	}
	for _, id := range slices.DeleteFunc(ids, func(id volume.ID) bool { return !chosen(id) }) {
		swept, spared, sweepErr := s.Volume(id).sweep(ctx, grace)
		deleted.Add(swept)
		unfinished, err = unfinished || spared, errors.Join(err, sweepErr)
	}
	return deleted, errors.Join(err, s.compact(ctx))
}

// A resident is a block in a segment.
type resident struct {
	volume Volume
	id     []byte
	at     location
}

func (s *Store) eachResident(ctx context.Context, visit func(resident)) error {
	ids, err := s.Volumes()
	for i := 0; i < len(ids) && err == nil; i++ {
		v := s.Volume(ids[i])
		err = v.scan(ctx, blocksBucket, func(page []record) error {
			for _, r := range page {
				if record := parseBlockRecord(r.value); record != nil {
					visit(resident{v, r.key, record.at})
				}
			}
			return nil
		})
	}
	return err
}

// It names no volume, because any tenant may be the one to get it.
var errLostRecord = errors.New("a block that is needed has lost its record in the index, so no space is given back; 'css check' lists it, and 'tvm-agent repair' heals it")

// checkRecords returns an error unless every block that a stored node refers to has a record.
// One that has none could be in any segment, and would look like garbage there.
func (s *Store) checkRecords(ctx context.Context) error {
	ids, err := s.Volumes()
	for i := 0; i < len(ids) && err == nil; i++ {
		v := s.Volume(ids[i])
		err = v.scan(ctx, nodesBucket, v.checkRecordsOf)
	}
	return err
}

func (v Volume) checkRecordsOf(nodes []record) error {
	return v.store.index.View(func(tx *bbolt.Tx) error {
		a := v.admission(tx)
		for _, r := range nodes {
			value, _ := boltdb.Get(a.nodes.bucket, r.key) // anew: the piece may have been handed over
			_, b := splitNode(value)
			n, err := volume.ParseNode(b)
			if err == nil && slices.ContainsFunc(n.Blocks(a.piece), func(id bls.ID) bool { return parseBlockRecord(a.blocks.get(id)) == nil }) {
				return errLostRecord
			}
		}
		return nil
	})
}

// compact deletes the segments that are largely garbage, after moving the rest out.
func (s *Store) compact(ctx context.Context) error {
	sizes, err := s.payloads.sizes()
	if err != nil {
		return err
	}
	live, count := map[uint64]uint64{}, map[uint64]int{}
	err = s.eachResident(ctx, func(r resident) {
		live[r.at.segment] += uint64(r.at.size)
		count[r.at.segment]++
	})
	if err != nil {
		return err
	}
	maps.DeleteFunc(sizes, func(segment, size uint64) bool {
		return live[segment] > size-size/wasteShare || live[segment] == size && size > 0
	})
	if len(sizes) == 0 {
		return nil
	}
	if err := s.checkRecords(ctx); err != nil {
		return err
	}
	// The emptiest go first: on a full disk, they make the room to move the others.
	wasteful := slices.SortedFunc(maps.Keys(sizes), func(a, b uint64) int { return cmp.Compare(live[a], live[b]) })
	wasteful = slices.DeleteFunc(wasteful, func(segment uint64) bool {
		if s.payloads.retire(segment) {
			return false
		}
		s.tidy.Store(false)
		return true
	})
	for len(wasteful) > 0 {
		n := 1
		for held := count[wasteful[0]]; n < len(wasteful) && held+count[wasteful[n]] <= residentsPerScan; n++ {
			held += count[wasteful[n]]
		}
		group := wasteful[:n]
		wasteful = wasteful[n:]
		// Only a scan that begins after the retirement is sure to find all residents.
		residents, scanErr := s.residentsOf(ctx, group)
		if scanErr != nil {
			return scanErr
		}
		for _, segment := range group {
			failure := s.evacuate(ctx, segment, residents[segment])
			err = errors.Join(err, failure)
			if affectsAllSegments(failure) || ctx.Err() != nil {
				return cmp.Or(err, ctx.Err())
			}
		}
	}
	return asFull(err)
}

// affectsAllSegments reports whether the evacuation of any other segment would fail too.
func affectsAllSegments(err error) bool {
	_, down := errors.AsType[outageError](err)
	return down && !errors.Is(asFull(err), ErrFull) && !errors.Is(err, errUndeletable)
}

func (s *Store) residentsOf(ctx context.Context, segments []uint64) (map[uint64][]resident, error) {
	residents := map[uint64][]resident{}
	for _, segment := range segments {
		residents[segment] = nil
	}
	return residents, s.eachResident(ctx, func(r resident) {
		if others, chosen := residents[r.at.segment]; chosen {
			residents[r.at.segment] = append(others, r)
		}
	})
}

func (s *Store) evacuate(ctx context.Context, segment uint64, residents []resident) error {
	slices.SortFunc(residents, func(a, b resident) int { return cmp.Compare(a.at.number, b.at.number) })
	for len(residents) > 0 {
		var from []location
		for size := 0; len(from) < len(residents) && size < moveBytes; {
			at := residents[len(from)].at
			from, size = append(from, at), size+at.size
		}
		data := make([][]byte, len(from))
		err := s.payloads.readAll(ctx, from, func(i int, block []byte) {
			// Wrong bytes from across a network may not be the stored ones, and must not replace them.
			if s.options.Bucket == nil || placeInPack(segment, offsetOf(from[i]), block) == from[i] {
				data[i] = bytes.Clone(block)
			}
		})
		if err != nil {
			return err
		}
		if slices.ContainsFunc(data, func(block []byte) bool { return len(block) == 0 }) { // someone may yet get it out of the file
			file, _, _ := s.payloads.locate(from[0]) // it names the file even if it can't read it
			return fmt.Errorf("%s has blocks that are needed and can't be read, so it stays; 'css check' lists them", file)
		}
		if err := s.move(residents[:len(data)], data); err != nil {
			return err
		}
		residents = residents[len(data):]
	}
	return s.payloads.remove(segment)
}

// move may use the reserve, which is there for this.
func (s *Store) move(residents []resident, data [][]byte) error {
	locations, err := s.payloads.append(data)
	if err != nil {
		return err
	}
	defer s.payloads.settle(locations)
	for from := 0; from < len(residents) && err == nil; from += deletesPerCommit {
		to := min(from+deletesPerCommit, len(residents))
		err = s.relocate(residents[from:to], locations[from:to])
	}
	return err
}

func (s *Store) relocate(residents []resident, locations []location) error {
	return s.index.Update(func(tx *bbolt.Tx) error {
		for i, r := range residents {
			blocks := r.volume.bucket(tx, blocksBucket)
			value, err := boltdb.Find(blocks, r.id)
			if err != nil { // the record may still name the old segment, which must then stay
				return err
			}
			// An upload may have replaced the block meanwhile.
			if record := parseBlockRecord(value); record != nil && record.at == r.at {
				record.at = locations[i]
				if err := boltdb.Put(blocks, r.id, record.encode()); err != nil {
					return err
				}
			}
		}
		return nil
	})
}
