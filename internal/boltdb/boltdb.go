// Package boltdb wraps bbolt so that a corrupt file is an error. bbolt itself
// trusts its file: it panics on a bad page and faults on a missing one, and it
// has no checksum on what it stores.
package boltdb

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

var (
	// ErrCorrupt means that the file is damaged, or is no longer the one that was opened.
	ErrCorrupt = errors.New("the file is corrupt")
	// ErrLocked means that another process is using the file.
	ErrLocked = errors.New("another process is using it; stop that one first")
)

const lockWait = 2 * time.Second

// A Mode says how to open a file.
type Mode int

// The modes.
const (
	ReadOnly Mode = iota
	ReadWrite
)

// A DB is an open bbolt file. It is safe for concurrent use.
type DB struct {
	path string
	bolt *bbolt.DB
	file *os.File
	info fs.FileInfo

	// A panic inside bbolt can leave its locks held. These two are always
	// released, and wedged then keeps everyone from waiting for bbolt's.
	beginning, writing sync.Mutex
	wedged             atomic.Bool
	// reading is shared by the read transactions.
	reading sync.RWMutex
	// unsure is the header of the last commit, if that shows although its sync failed.
	unsure  atomic.Pointer[header]
	checked bool // by checkWritable
	// sizeSynced is false while a commit that failed, or an earlier process, may have
	// left the file with a size that is not durable.
	sizeSynced bool
}

// Open opens a file that Create made, with the given kind and format version.
func Open(path string, mode Mode, format Format) (*DB, error) {
	db, err := open(path, mode, 0)
	if err != nil {
		return nil, err
	}
	if err := db.View(format.check); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return db, nil
}

func open(path string, mode Mode, create int) (*DB, error) {
	db := &DB{path: path}
	options := &bbolt.Options{
		ReadOnly: mode == ReadOnly, Timeout: lockWait, NoStatistics: true, PageSize: pageSize,
		// NoGrowSync stays off: bbolt calls it unsafe on ext3 and ext4.
		FreelistType: bbolt.FreelistMapType,
		OpenFile: func(name string, flag int, perm os.FileMode) (_ *os.File, err error) {
			if db.file, err = os.OpenFile(name, flag&^os.O_CREATE|create, perm); err != nil {
				return nil, err
			}
			if err := lock(db.file, mode); err != nil {
				return nil, err
			}
			if db.info, err = db.file.Stat(); err == nil && create == 0 {
				err = checkReadable(db.file)
			}
			return db.file, err
		},
	}
	if mode == ReadWrite && runtime.GOOS != "windows" { // Windows would grow the file to this
		options.InitialMmapSize = 1<<31 - 1 // a larger map would have to wait for all readers
	}
	_, err := guard(func() (err error) {
		db.bolt, err = bbolt.Open(path, 0o600, options)
		return err
	})
	if err != nil {
		db.abandon()
		return nil, db.describe(classify(err, create != 0))
	}
	db.bolt.AllocSize = 64 << 10
	if mode == ReadWrite && create == 0 { // the last process may have ended before its sync, or seen it fail
		current, _, err := readHeaders(db.file)
		if err == nil {
			err = db.writeHeader(current)
		}
		if err != nil {
			return nil, errors.Join(db.describe(err), db.Close())
		}
	}
	return db, nil
}

// classify tells a bad file from a system that could not open it. A file that is only
// being made has nothing to lose, so its failure is never damage.
func classify(err error, making bool) error {
	_, system := errors.AsType[syscall.Errno](err)
	switch {
	case errors.Is(err, bolterrors.ErrTimeout), errors.Is(err, ErrLocked):
		return ErrLocked
	case making, errors.Is(err, ErrCorrupt), system && !errors.Is(err, syscall.EIO):
		return err
	}
	return fmt.Errorf("%w: %w", ErrCorrupt, err)
}

func (db *DB) describe(err error) error {
	if errors.Is(err, ErrCorrupt) || errors.Is(err, ErrLocked) {
		return fmt.Errorf("%s: %w", db.path, err)
	}
	return err
}

// guard turns a panic or a memory fault in do into an error.
func guard(do func() error) (panicked bool, err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			panicked, err = true, fmt.Errorf("%w: %v", ErrCorrupt, cause)
		}
	}()
	return false, do()
}

// risk is guard for calls that take bbolt's locks.
func (db *DB) risk(do func() error) error {
	if db.wedged.Load() {
		return fmt.Errorf("%w: an earlier access failed", ErrCorrupt)
	}
	panicked, err := guard(do)
	if panicked {
		db.wedged.Store(true)
	}
	return err
}

// Stale returns an error if db should be opened anew: it has failed for good, or
// its file was deleted or replaced. The old file could still be read, but to
// answer from it would be to vouch for data that a restart will lose.
func (db *DB) Stale() error {
	switch info, err := os.Stat(db.path); {
	case errors.Is(err, fs.ErrNotExist), err == nil && !os.SameFile(info, db.info):
		return db.describe(fmt.Errorf("%w: it was deleted or replaced while in use; restart the server", ErrCorrupt))
	case err != nil:
		return err
	}
	return db.describe(db.risk(func() error { return nil }))
}

// View runs read in a transaction. It must not keep the slices that bbolt gives it, nor
// begin another transaction.
func (db *DB) View(read func(*bbolt.Tx) error) error {
	if err := db.Stale(); err != nil {
		return err
	}
	if db.unsure.Load() != nil {
		db.writing.Lock()
		err := db.settle()
		if db.writing.Unlock(); err != nil {
			return err
		}
	}
	db.reading.RLock()
	defer db.reading.RUnlock()
	var tx *bbolt.Tx
	db.beginning.Lock()
	err := db.risk(func() (err error) {
		tx, err = db.bolt.Begin(false)
		return err
	})
	db.beginning.Unlock()
	if err != nil {
		return db.describe(err)
	}
	_, err = guard(func() error { return read(tx) })
	return db.describe(errors.Join(err, db.risk(tx.Rollback)))
}

// Update runs write in a transaction, and syncs it unless write fails.
func (db *DB) Update(write func(*bbolt.Tx) error) error {
	if err := db.Stale(); err != nil {
		return err
	}
	db.writing.Lock()
	defer db.writing.Unlock()
	if err := db.settle(); err != nil {
		return err
	}
	check := checkWritable
	if db.checked {
		check = checkHeaders // bbolt chooses between them anew for each transaction
	}
	if err := check(db.file); err != nil {
		return db.describe(err)
	}
	db.checked = true
	if err := db.syncSize(); err != nil {
		return err
	}
	id := 0
	err := db.risk(func() error {
		return db.bolt.Update(func(tx *bbolt.Tx) error {
			id = tx.ID()
			_, err := guard(func() error { return write(tx) })
			if err == nil { // the commit follows, and may grow the file
				db.sizeSynced = false
			}
			return err
		})
	})
	if err == nil {
		db.sizeSynced = true
	} else {
		if current, _, unread := readHeaders(db.file); unread == nil && current.transaction() == uint64(id) {
			db.unsure.Store(&current)
		}
	}
	return db.describe(unflattenFull(err))
}

// settle makes an unsure commit durable. bbolt has already freed the pages of the tree before
// it, which a crash would go back to and open readers may be in. So nothing may be written
// until both are ruled out. The caller holds db.writing.
func (db *DB) settle() error {
	unsure := db.unsure.Load()
	if unsure == nil {
		return nil
	}
	db.reading.Lock()
	defer db.reading.Unlock()
	if err := db.writeHeader(*unsure); err != nil {
		return err
	}
	db.unsure.Store(nil)
	return nil
}

// Check verifies the structure of the whole file. While it fails, so does every Update.
func (db *DB) Check() error {
	db.writing.Lock()
	defer db.writing.Unlock()
	err := checkWritable(db.file)
	db.checked = err == nil
	return db.describe(err)
}

// CopyTo writes a consistent copy of the file to a local one.
func (db *DB) CopyTo(f *os.File) error {
	return db.View(func(tx *bbolt.Tx) error {
		_, err := tx.WriteTo(f)
		return err
	})
}

// ReadAt fills b from an Offset, while its transaction lasts. As with the map, any failure
// counts as corruption: file systems have many names for it, and an open file has few other faults.
func (db *DB) ReadAt(b []byte, offset int64) error {
	_, err := db.file.ReadAt(b, offset)
	if err != nil && !errors.Is(err, os.ErrClosed) && !errors.Is(err, syscall.ENOMEM) {
		return fmt.Errorf("%w: %w", ErrCorrupt, err)
	}
	return err
}

// File returns the open file, for calls that leave its contents alone.
func (db *DB) File() *os.File { return db.file }

// Close waits for transactions to end, and closes the file.
func (db *DB) Close() error {
	if db.wedged.Load() {
		db.abandon()
		return nil
	}
	return db.bolt.Close()
}

// abandon lets go of the file without bbolt's help. Its memory map stays, and
// would keep the lock.
func (db *DB) abandon() {
	if db.file != nil {
		unlock(db.file)
		_ = db.file.Close() // bbolt may have closed it already
	}
}
