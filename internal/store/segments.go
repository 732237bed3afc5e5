package store

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"github.com/holdfast-pdp/holdfast/internal/boltdb"
)

// Lanes is how many writes go on at once, each to a segment of its own. With two,
// one can copy while the other waits for its sync.
const Lanes = 2

const (
	defaultSegmentSize = 1 << 30
	maxIdleSegments    = 256
	payloadBucket      = "payloads" // sequence number → block
	usageBucket        = "usage"    // the same name → the bytes of all blocks
	segmentName        = "%08d.seg"
)

var segmentFormat = boltdb.Format{Kind: "holdfast segment", Version: 1, Buckets: []string{payloadBucket, usageBucket}}

// segments keeps payloads in numbered bbolt files, and appends to the last few.
// Ascending keys let bbolt fill its pages and write each byte once, which block
// ids as keys would not. A broken file costs only the blocks in it.
type segments struct {
	dir   string
	limit int64

	lanes    chan struct{}
	choosing sync.Mutex
	// roomy are the segments that can take more and that nobody is appending to.
	roomy     []uint64
	newest    uint64
	listed    bool
	unsettled map[uint64]int // blocks, for each segment

	mu       sync.Mutex
	released *sync.Cond
	open     map[uint64]*segment
}

type segment struct {
	*boltdb.DB
	number uint64
	mode   boltdb.Mode
	users  int
}

func newSegments(dir string, limit int64) *segments {
	s := &segments{dir: dir, limit: cmp.Or(limit, defaultSegmentSize), lanes: make(chan struct{}, Lanes), open: map[uint64]*segment{}, unsettled: map[uint64]int{}}
	s.released = sync.NewCond(&s.mu)
	return s
}

func (s *segments) path(number uint64) string {
	return filepath.Join(s.dir, fmt.Sprintf(segmentName, number))
}

// list returns the numbers of the segments, ascending.
func (s *segments) list() (numbers []uint64, _ error) {
	files, err := os.ReadDir(s.dir)
	for _, file := range files {
		var n uint64
		if _, err := fmt.Sscanf(file.Name(), segmentName, &n); err == nil && file.Name() == fmt.Sprintf(segmentName, n) {
			numbers = append(numbers, n)
		}
	}
	return numbers, err
}

// acquire returns an open segment. The caller releases it.
func (s *segments) acquire(number uint64, mode boltdb.Mode) (*segment, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for seg := s.open[number]; seg != nil; seg = s.open[number] {
		switch stale := seg.Stale(); {
		case stale == nil && seg.mode >= mode:
			seg.users++
			return seg, nil
		case seg.users == 0:
			s.drop(seg)
		case stale != nil:
			return nil, stale
		default: // bbolt's lock admits a writer only when the readers have left
			s.released.Wait()
		}
	}
	for _, seg := range s.open {
		if len(s.open) >= maxIdleSegments && seg.users == 0 {
			s.drop(seg)
		}
	}
	db, err := boltdb.Open(s.path(number), mode, segmentFormat)
	if err != nil {
		return nil, err
	}
	s.open[number] = &segment{db, number, mode, 1}
	return s.open[number], nil
}

func (s *segments) drop(seg *segment) {
	delete(s.open, seg.number)
	_ = seg.Close() // all that was written to it has been synced
}

func (s *segments) release(seg *segment) {
	s.mu.Lock()
	defer s.mu.Unlock()
	seg.users--
	s.released.Broadcast()
}

func (s *segments) close() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, seg := range s.open {
		err = errors.Join(err, seg.Close())
	}
	return err
}

func isGone(err error) bool {
	return errors.Is(err, boltdb.ErrCorrupt) || errors.Is(err, fs.ErrNotExist)
}
