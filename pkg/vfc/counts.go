package vfc

import (
	"encoding/binary"
	"fmt"
	"maps"
	"slices"

	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/wire"
)

const (
	// The window is long enough to tell the frequencies of all files apart, and to
	// keep the noise of counting well under the threshold.
	windowPerFile = 8
	minWindow     = 1 << 14
	// maxCounted keeps the encoding under 3 MiB.
	maxCounted = 1 << 18
	maxCount   = 1 << 32
)

// A key stands for a name. A collision would only give two files one count.
type key uint64

func keyOf(name string) key {
	sum := digest.HotName.Sum([]byte(name))
	return key(binary.LittleEndian.Uint64(sum[:]))
}

// Counts say how often each file was asked for by name, lately. When their total
// reaches the window, all are halved, so no clock is involved. The zero value is empty.
type Counts struct {
	byKey map[key]uint64
	total uint64
}

// Of returns the count of a file.
func (c *Counts) Of(name string) uint64 {
	if len(c.byKey) == 0 {
		return 0
	}
	return c.byKey[keyOf(name)]
}

func (c *Counts) add(name string, files uint64) {
	if c.byKey == nil {
		c.byKey = map[key]uint64{}
	}
	for c.total >= min(max(minWindow, windowPerFile*files), maxCount) || len(c.byKey) >= maxCounted {
		c.total = 0
		for k, count := range c.byKey {
			if c.byKey[k], c.total = count/2, c.total+count/2; count < 2 {
				delete(c.byKey, k)
			}
		}
	}
	c.byKey[keyOf(name)]++
	c.total++
}

// AppendBinary appends 'N', 1, the number of files, and for each, in ascending order,
// the first 8 bytes of its name's hash and its count. It never fails.
func (c *Counts) AppendBinary(b []byte) ([]byte, error) {
	b = wire.AppendUint(append(b, 'N', 1), uint64(len(c.byKey)))
	for _, k := range slices.Sorted(maps.Keys(c.byKey)) {
		b = wire.AppendUint(binary.LittleEndian.AppendUint64(b, uint64(k)), c.byKey[k])
	}
	return b, nil
}

// UnmarshalBinary decodes what AppendBinary wrote.
func (c *Counts) UnmarshalBinary(b []byte) error {
	r := wire.NewReader(b)
	r.Format('N', 1)
	*c = Counts{byKey: map[key]uint64{}}
	for n := r.Count(maxCounted); n > 0 && r.Err() == nil; n-- {
		k, count := readKey(r), r.UintMax(maxCount)
		c.byKey[k], c.total = c.byKey[k]+count, c.total+count
	}
	if err := r.Close(); err != nil {
		return fmt.Errorf("counts: %w", err)
	}
	return nil
}

func readKey(r *wire.Reader) key {
	var b [8]byte
	copy(b[:], r.Take(len(b)))
	return key(binary.LittleEndian.Uint64(b[:]))
}
