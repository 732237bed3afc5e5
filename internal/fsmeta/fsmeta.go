// Package fsmeta reads and sets what package os leaves to each system: owners,
// change times, holes, and the times of symbolic links.
package fsmeta

import (
	"io/fs"
	"time"
)

// Details are what a system tells of a file beyond fs.FileInfo. Where it tells
// nothing, they are zero.
type Details struct {
	UID, GID uint32
	Inode    uint64
	Changed  time.Time
}

// Unchanged reports whether two looks at a file show no sign of a write between them.
func Unchanged(before, after fs.FileInfo) bool {
	return before.Size() == after.Size() && before.ModTime().Equal(after.ModTime()) && Of(before).Changed.Equal(Of(after).Changed)
}

var specialBits = map[fs.FileMode]uint32{fs.ModeSetuid: 0o4000, fs.ModeSetgid: 0o2000, fs.ModeSticky: 0o1000}

// UnixMode returns the 12 permission bits of mode.
func UnixMode(mode fs.FileMode) uint32 {
	bits := uint32(mode.Perm())
	for flag, bit := range specialBits {
		if mode&flag != 0 {
			bits |= bit
		}
	}
	return bits
}

// FileMode undoes UnixMode.
func FileMode(bits uint32) fs.FileMode {
	mode := fs.FileMode(bits).Perm()
	for flag, bit := range specialBits {
		if bits&bit != 0 {
			mode |= flag
		}
	}
	return mode
}
