package boltdb

import (
	"encoding/binary"
	"fmt"
	"hash/fnv"
	"io"
)

// Some corruption does harm that no recover undoes, so this file looks for it before
// bbolt does. The layout is that of bbolt's format version 2.
const (
	pageSize    = 4096
	headerSize  = 16 // page id, flags, count, overflow
	elementSize = 16
	metaSummed  = 56 // the bytes of a meta page's body that its checksum covers

	branchPage = 0x01
	leafPage   = 0x02
	bucketLeaf = 0x01
	longCount  = 0xffff
)

var native = binary.NativeEndian

// A layout reads the structure of a file.
type layout struct {
	file                               io.ReaderAt
	root, freelist, pages, transaction uint64
}

func readLayout(file io.ReaderAt) (*layout, error) {
	l := &layout{file: file}
	var meta []byte
	for id := range uint64(2) {
		m := l.read(id, headerSize, metaSummed+8)
		sum := fnv.New64a()
		_, _ = sum.Write(m[:metaSummed]) // never fails
		if sum.Sum64() == native.Uint64(m[metaSummed:]) && (meta == nil || native.Uint64(m[48:]) > native.Uint64(meta[48:])) {
			meta = m
		}
	}
	if meta == nil {
		return nil, fmt.Errorf("%w: it has no valid header", ErrCorrupt)
	}
	l.root, l.freelist, l.pages = native.Uint64(meta[16:]), native.Uint64(meta[32:]), native.Uint64(meta[40:])
	l.transaction = native.Uint64(meta[48:])
	return l, nil
}

// read returns n bytes from a page on. What can't be read is zero, which leads nowhere.
func (l *layout) read(id uint64, offset, n int) []byte {
	b := make([]byte, n)
	_, _ = l.file.ReadAt(b, int64(id)*pageSize+int64(offset))
	return b
}

// A page is what its header and its elements say.
type page struct {
	flags    uint16 // zero if it is neither a branch nor a leaf
	overflow uint64
	// below has the children of a branch, or the roots of the buckets in a leaf.
	below []uint64
	// end is where the last key or value ends.
	end uint64
}

func (l *layout) page(id uint64) (p page) {
	header := l.read(id, 0, headerSize)
	p.flags, p.overflow = native.Uint16(header[8:]), uint64(native.Uint32(header[12:]))
	if native.Uint64(header) != id || p.flags != branchPage && p.flags != leafPage {
		return page{}
	}
	elements := l.read(id, headerSize, int(native.Uint16(header[10:]))*elementSize)
	for at := 0; at < len(elements); at += elementSize {
		field := func(i int) uint64 { return uint64(native.Uint32(elements[at+4*i:])) }
		start := uint64(headerSize + at)
		if p.flags == branchPage {
			p.below, p.end = append(p.below, native.Uint64(elements[at+8:])), max(p.end, start+field(0)+field(1))
			continue
		}
		value := start + field(1) + field(2)
		if p.end = max(p.end, value+field(3)); field(0) == bucketLeaf {
			if root := native.Uint64(l.read(id, int(value), 8)); root != 0 { // else it is inline
				p.below = append(p.below, root)
			}
		}
	}
	return p
}

// free returns the length of the freelist, and where in its page it begins.
func (l *layout) free() (count uint64, offset int) {
	header := l.read(l.freelist, 0, headerSize+8)
	if count = uint64(native.Uint16(header[10:])); count == longCount {
		return native.Uint64(header[headerSize:]), headerSize + 8
	}
	return count, headerSize
}

// checkReadable looks for the two faults with which a reader ends the process: a page
// that leads back to itself overflows bbolt's stack, and an absurd freelist exhausts
// memory. Others are left for the read that meets them, so that they cost only the
// records behind them.
func checkReadable(file io.ReaderAt) error {
	l, err := readLayout(file)
	if err != nil {
		return err
	}
	if count, _ := l.free(); count > l.pages {
		return fmt.Errorf("%w: its freelist is longer than the file", ErrCorrupt)
	}
	return l.findCycle(l.root, map[uint64]bool{})
}

// done is false for the pages on the current path.
func (l *layout) findCycle(id uint64, done map[uint64]bool) error {
	p := l.page(id)
	if len(p.below) == 0 || done[id] {
		return nil
	}
	done[id] = false
	for _, child := range p.below {
		if finished, seen := done[child]; seen && !finished {
			return fmt.Errorf("%w: page %d leads back to itself", ErrCorrupt, child)
		}
	}
	// A tree is balanced. If both end children are plain leaves then all are, and
	// reading them would be reading the whole file.
	if p.flags != branchPage || !l.isPlainLeaf(p.below[0]) || !l.isPlainLeaf(p.below[len(p.below)-1]) {
		for _, child := range p.below {
			if err := l.findCycle(child, done); err != nil {
				return err
			}
		}
	}
	done[id] = true
	return nil
}

func (l *layout) isPlainLeaf(id uint64) bool {
	p := l.page(id)
	return p.flags == leafPage && len(p.below) == 0
}

// checkWritable checks that every page has one use, and that its contents fit it. A
// writer would otherwise free billions of pages, or hand out one that holds records.
// It reads the start of every page in use.
func checkWritable(file io.ReaderAt) error {
	l, err := readLayout(file)
	if err != nil {
		return err
	}
	used := make([]bool, l.pages)
	claim := func(id, overflow uint64) error {
		for at := id; at-id <= overflow; at++ {
			if at < 2 || at >= l.pages || used[at] {
				return fmt.Errorf("%w: page %d is out of place", ErrCorrupt, id)
			}
			used[at] = true
		}
		return nil
	}
	for queue := []uint64{l.root}; len(queue) > 0; queue = queue[1:] {
		p := l.page(queue[0])
		if p.flags == 0 || p.end > (p.overflow+1)*pageSize {
			return fmt.Errorf("%w: page %d is malformed", ErrCorrupt, queue[0])
		}
		if err := claim(queue[0], p.overflow); err != nil {
			return err
		}
		queue = append(queue, p.below...)
	}

	header := l.read(l.freelist, 0, headerSize)
	err = claim(native.Uint64(header), uint64(native.Uint32(header[12:])))
	count, offset := l.free()
	for list := l.read(l.freelist, offset, 8*int(min(count, l.pages))); len(list) > 0 && err == nil; list = list[8:] {
		err = claim(native.Uint64(list), 0)
	}
	return err
}
