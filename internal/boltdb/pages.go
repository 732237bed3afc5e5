package boltdb

import (
	"encoding/binary"
	"fmt"
	"hash/fnv"
	"io"
)

// Two kinds of corruption end the process, where no recover helps: a page that
// leads back to itself overflows bbolt's stack, and a freelist with an absurd
// length exhausts memory. checkPages looks for both before bbolt sees the file.
// All other faults are left for the read that meets them, so that they cost only
// the records behind them.
//
// The layout is that of bbolt's format version 2.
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

type pageChecker struct {
	file io.ReaderAt
	// state is false for a page on the current path, and true for one that is done.
	state map[uint64]bool
}

func checkPages(file io.ReaderAt, size int64) error {
	c := pageChecker{file, map[uint64]bool{}}
	var meta []byte
	for id := range uint64(2) {
		m := c.read(id, headerSize, metaSummed+8)
		sum := fnv.New64a()
		_, _ = sum.Write(m[:metaSummed]) // never fails
		if sum.Sum64() == native.Uint64(m[metaSummed:]) && (meta == nil || native.Uint64(m[48:]) > native.Uint64(meta[48:])) {
			meta = m
		}
	}
	if meta == nil {
		return fmt.Errorf("%w: it has no valid header", ErrCorrupt)
	}
	freelist := c.read(native.Uint64(meta[32:]), 0, headerSize+8)
	if native.Uint16(freelist[10:]) == longCount && native.Uint64(freelist[headerSize:]) > uint64(size/pageSize) {
		return fmt.Errorf("%w: its freelist is longer than the file", ErrCorrupt)
	}
	return c.walk(native.Uint64(meta[16:]))
}

// read returns n bytes from a page on. What can't be read is zero, which leads nowhere.
func (c pageChecker) read(id uint64, offset, n int) []byte {
	b := make([]byte, n)
	_, _ = c.file.ReadAt(b, int64(id)*pageSize+int64(offset))
	return b
}

func (c pageChecker) walk(id uint64) error {
	flags, below := c.below(id)
	if len(below) == 0 || c.state[id] {
		return nil
	}
	c.state[id] = false
	for _, child := range below {
		if done, seen := c.state[child]; seen && !done {
			return fmt.Errorf("%w: page %d leads back to itself", ErrCorrupt, child)
		}
	}
	// A tree is balanced. If both end children are plain leaves then all are, and
	// reading them would be reading the whole file.
	if flags != branchPage || !c.isPlainLeaf(below[0]) || !c.isPlainLeaf(below[len(below)-1]) {
		for _, child := range below {
			if err := c.walk(child); err != nil {
				return err
			}
		}
	}
	c.state[id] = true
	return nil
}

func (c pageChecker) isPlainLeaf(id uint64) bool {
	flags, below := c.below(id)
	return flags == leafPage && len(below) == 0
}

// below returns the children of a branch, or the roots of the buckets in a leaf.
func (c pageChecker) below(id uint64) (flags uint16, pages []uint64) {
	header := c.read(id, 0, headerSize)
	flags, count := native.Uint16(header[8:]), int(native.Uint16(header[10:]))
	if native.Uint64(header) != id || flags != branchPage && flags != leafPage {
		return 0, nil
	}
	elements := c.read(id, headerSize, count*elementSize)
	for at := 0; at < len(elements); at += elementSize {
		if e := elements[at:]; flags == branchPage {
			pages = append(pages, native.Uint64(e[8:]))
		} else if native.Uint32(e) == bucketLeaf {
			value := headerSize + at + int(native.Uint32(e[4:])) + int(native.Uint32(e[8:]))
			pages = append(pages, native.Uint64(c.read(id, value, 8)))
		}
	}
	return flags, pages
}
