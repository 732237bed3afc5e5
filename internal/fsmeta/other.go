//go:build !linux && !darwin

package fsmeta

import (
	"io/fs"
	"os"
	"time"
)

// Of returns no details.
func Of(fs.FileInfo) Details { return Details{} }

// OpenRegular opens a file.
func OpenRegular(path string) (*os.File, error) { return os.Open(path) }

// NextData returns offset: holes are found by reading them.
func NextData(_ *os.File, offset, _ int64) int64 { return offset }

// SetModTime sets the time of name in dir, unless it is a link.
func SetModTime(dir *os.Root, name string, t time.Time) error {
	if info, err := dir.Lstat(name); err != nil || info.Mode()&fs.ModeSymlink != 0 {
		return err
	}
	return dir.Chtimes(name, t, t)
}
