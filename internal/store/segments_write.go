package store

import (
	"errors"
	"io/fs"
	"os"
	"slices"

	"go.etcd.io/bbolt"

	"github.com/holdfast-pdp/holdfast/internal/boltdb"
	"github.com/holdfast-pdp/holdfast/internal/durable"
	"github.com/holdfast-pdp/holdfast/internal/wire"
)

func (s *segments) append(blocks [][]byte) ([]location, error) {
	s.lanes <- struct{}{}
	defer func() { <-s.lanes }()
	for attempt := 0; ; attempt++ {
		number, err := s.choose(len(blocks))
		if err != nil {
			return nil, err
		}
		// After a failed sync, the pages that the kernel shows may not be those on
		// disk. So a segment that fails is never appended to again.
		locations, size, err := s.appendTo(number, blocks)
		s.choosing.Lock()
		if err != nil {
			s.unsettled[number] -= len(blocks)
		} else if size < s.limit {
			s.roomy = append(s.roomy, number)
		}
		s.choosing.Unlock()
		if !isGone(err) || attempt == Lanes { // the next segment need not be broken too
			return locations, err
		}
	}
}

func (s *segments) appendTo(number uint64, blocks [][]byte) (locations []location, size int64, _ error) {
	seg, err := s.acquire(number, boltdb.ReadWrite)
	if err != nil {
		return nil, 0, err
	}
	defer s.release(seg)
	err = seg.Update(func(tx *bbolt.Tx) error {
		b := tx.Bucket([]byte(payloadBucket))
		b.FillPercent, size = 1, tx.Size()
		total, err := readUsage(tx)
		if err != nil {
			return err
		}
		for _, block := range blocks {
			total += uint64(len(block))
			next, err := b.NextSequence()
			if err != nil {
				return err
			}
			if err := b.Put(boltdb.Number(next), block); err != nil {
				return err
			}
			locations, size = append(locations, location{number, next, len(block)}), size+int64(len(block))
		}
		return boltdb.Put(boltdb.Bucket(tx, usageBucket), []byte(usageBucket), wire.AppendUint(nil, total))
	})
	return locations, size, err
}

func readUsage(tx *bbolt.Tx) (uint64, error) {
	b, err := boltdb.Get(boltdb.Bucket(tx, usageBucket), []byte(usageBucket))
	return wire.NewReader(b).Uint(), err
}

// survey finds the segments that the last process left, once.
func (s *segments) survey() error {
	if s.listed {
		return nil
	}
	numbers, err := s.list()
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, number := range numbers[max(0, len(numbers)-Lanes):] {
		if info, err := os.Stat(s.path(number)); err == nil && info.Size() < s.limit {
			s.roomy = append(s.roomy, number)
		}
		s.newest = number
	}
	s.listed = true
	return nil
}

// choose takes a segment that has room for some blocks, or makes one.
func (s *segments) choose(blocks int) (number uint64, _ error) {
	s.choosing.Lock()
	defer s.choosing.Unlock()
	if err := s.survey(); err != nil {
		return 0, err
	}
	if n := len(s.roomy); n > 0 {
		number, s.roomy = s.roomy[n-1], s.roomy[:n-1]
	} else {
		if err := durable.MkdirAll(s.dir); err != nil {
			return 0, err
		}
		s.newest++
		number = s.newest
		if err := boltdb.Create(s.path(number), segmentFormat); err != nil {
			return 0, err
		}
	}
	s.unsettled[number] += blocks
	return number, nil
}

func (s *segments) settle(locations []location) {
	s.choosing.Lock()
	defer s.choosing.Unlock()
	for _, at := range locations {
		s.unsettled[at.segment]--
	}
}

// sizes gives zero for a segment that is too broken to tell.
func (s *segments) sizes() (map[uint64]uint64, error) {
	numbers, err := s.list()
	if err != nil && !isGone(err) {
		return nil, err
	}
	sizes := map[uint64]uint64{}
	for _, number := range numbers {
		var size uint64
		seg, err := s.acquire(number, boltdb.ReadOnly)
		if err == nil {
			err = seg.View(func(tx *bbolt.Tx) (err error) {
				size, err = readUsage(tx)
				return err
			})
			s.release(seg)
		}
		if sizes[number] = size; err != nil && !isGone(err) {
			return nil, err
		}
	}
	return sizes, nil
}

func (s *segments) retire(number uint64) bool {
	s.choosing.Lock()
	defer s.choosing.Unlock()
	if s.survey() != nil || s.unsettled[number] > 0 {
		return false
	}
	delete(s.unsettled, number)
	s.roomy = slices.DeleteFunc(s.roomy, func(n uint64) bool { return n == number })
	return true
}

func (s *segments) remove(number uint64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for seg := s.open[number]; seg != nil; seg = s.open[number] {
		if seg.users == 0 {
			s.drop(seg)
		} else {
			s.released.Wait()
		}
	}
	// If a crash undoes this, the next collection finds the segment empty again.
	return os.Remove(s.path(number))
}
