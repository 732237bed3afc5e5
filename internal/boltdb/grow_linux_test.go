package boltdb

import (
	"bytes"
	"errors"
	"testing"

	"golang.org/x/sys/unix"
)

// grow makes a commit that needs more pages than the file has.
func grow(db *DB) error { return write(db, 1000, 2000) }

func TestANewSizeIsSyncedBeforePagesAreWritten(t *testing.T) {
	for _, cause := range []unix.Errno{unix.EIO, unix.ENOSPC, unix.EDQUOT} {
		db := filled(t)
		before := contents(t, db.path)
		err := failCall(t, unix.SYS_FSYNC, 1, cause, func() error { return grow(db) })
		if err == nil {
			t.Fatal("the file grew without an fsync")
		}
		if cause != unix.EIO && !errors.Is(err, cause) {
			t.Errorf("a full disk can't be told from the error %q", err)
		}
		if !bytes.Equal(bytes.TrimRight(contents(t, db.path), "\x00"), bytes.TrimRight(before, "\x00")) {
			t.Error("pages were written although the new size was not synced")
		}
		check(t, db.Close())
	}
}

// bbolt syncs a size only when it changes it, and here it has the new size already.
func TestASizeWhoseSyncFailedIsSyncedAgain(t *testing.T) {
	for _, restart := range []bool{false, true} {
		db := filled(t)
		growUnsynced := func() error {
			return failCall(t, unix.SYS_FSYNC, 1, unix.EIO, func() error { return grow(db) })
		}
		if growUnsynced() == nil {
			t.Fatal("the file grew without an fsync")
		}
		if restart {
			check(t, db.Close())
			reopened, err := Open(db.path, ReadWrite, testFormat)
			check(t, err)
			db = reopened
		}
		if growUnsynced() == nil {
			t.Errorf("restart %v: a commit relies on a size that was never synced", restart)
		}
		check(t, grow(db))
		check(t, readAll(t, db))
		check(t, db.Check())
		check(t, db.Close())
	}
}
