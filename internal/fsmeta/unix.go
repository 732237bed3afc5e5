//go:build linux || darwin

package fsmeta

import (
	"errors"
	"io/fs"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Of returns the details in info.
func Of(info fs.FileInfo) Details {
	st, ok := info.Sys().(*syscall.Stat_t)
	if !ok {
		return Details{}
	}
	return Details{st.Uid, st.Gid, st.Ino, time.Unix(changeTime(st).Unix())}
}

// OpenRegular opens what was a regular file a moment ago. It neither follows a
// link nor waits for a pipe that has taken its place.
func OpenRegular(path string) (*os.File, error) {
	return os.OpenFile(path, os.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
}

// NextData returns an offset below which, from offset on, f of the given size has
// only zeros.
func NextData(f *os.File, offset, size int64) int64 {
	switch next, err := f.Seek(offset, unix.SEEK_DATA); {
	case errors.Is(err, unix.ENXIO):
		return max(offset, size)
	case err != nil: // the file system does not say
		return offset
	default:
		return max(offset, next)
	}
}

// SetModTime sets the time of name in dir, and not of what it links to.
func SetModTime(dir *os.Root, name string, t time.Time) error {
	f, err := dir.Open(".")
	if err != nil {
		return err
	}
	defer f.Close()
	ts, err := unix.TimeToTimespec(t)
	if err == nil {
		err = unix.UtimesNanoAt(int(f.Fd()), name, []unix.Timespec{ts, ts}, unix.AT_SYMLINK_NOFOLLOW)
	}
	if err != nil {
		return &fs.PathError{Op: "utimensat", Path: name, Err: err}
	}
	return nil
}
