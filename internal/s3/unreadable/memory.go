package unreadable

import (
	"maps"
	"sync"
	"time"
)

const (
	// regionSize is how much MinIO loses to one bad byte.
	regionSize  = 1 << 20
	rememberFor = time.Hour
)

// A memory has the regions in which a loss was found lately. Without it a scrub, which reads one
// block at a time, would wait a whole window for each.
type memory struct {
	mu     sync.Mutex
	losses map[region]loss
	pruned time.Time
}

type region struct {
	object string
	number int64
}

// A loss is one lost range that begins in a region.
type loss struct {
	Range
	found time.Time
}

func regionOf(r Range) region { return region{r.Object, r.Offset / regionSize} }

func (l loss) expired() bool { return time.Since(l.found) > rememberFor }

func (m *memory) has(r Range) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	l, ok := m.losses[regionOf(r)]
	return ok && !l.expired()
}

func (m *memory) add(ranges []Range) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.losses == nil {
		m.losses = map[region]loss{}
	}
	if time.Since(m.pruned) > rememberFor {
		maps.DeleteFunc(m.losses, func(_ region, l loss) bool { return l.expired() })
		m.pruned = time.Now()
	}
	for _, r := range ranges {
		m.losses[regionOf(r)] = loss{r, time.Now()}
	}
}

// forget drops the losses that lie within a range which has been read.
func (m *memory) forget(read Range) {
	m.mu.Lock()
	defer m.mu.Unlock()
	end := read.Offset + int64(read.Size)
	for at := regionOf(read); at.number*regionSize < end; at.number++ {
		l, ok := m.losses[at]
		if ok && l.Offset >= read.Offset && l.Offset+int64(l.Size) <= end {
			delete(m.losses, at)
		}
	}
}
