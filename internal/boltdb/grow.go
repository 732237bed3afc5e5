package boltdb

import (
	"fmt"
	"strings"
	"syscall"
)

// syncSize makes the file's size durable, if that is in doubt. bbolt syncs a size only in the
// commit that changes it, so it would rely on one whose sync failed or was cut off by a kill.
// The caller holds db.writing.
func (db *DB) syncSize() error {
	if db.sizeSynced {
		return nil
	}
	if err := db.file.Sync(); err != nil {
		return err
	}
	db.sizeSynced = true
	return nil
}

// unflattenFull lets errors.Is see a full disk in a failure to grow the file, whose cause
// bbolt passes on as text alone.
func unflattenFull(err error) error {
	if err == nil {
		return nil
	}
	text := err.Error()
	if !strings.HasPrefix(text, "file resize error: ") && !strings.HasPrefix(text, "file sync error: ") {
		return err
	}
	for _, cause := range []syscall.Errno{syscall.ENOSPC, syscall.EDQUOT} {
		if before, found := strings.CutSuffix(text, cause.Error()); found {
			return fmt.Errorf("%s%w", before, cause)
		}
	}
	return err
}
