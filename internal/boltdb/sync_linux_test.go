package boltdb

import (
	"bytes"
	"errors"
	"os"
	"runtime"
	"testing"
	"time"
	"unsafe"

	"go.etcd.io/bbolt"
	"golang.org/x/sys/unix"
)

// failSync runs do on a thread of its own, whose nth fdatasync fails. A commit syncs its
// pages and then its header.
func failSync(t *testing.T, n int, do func() error) error {
	t.Helper()
	return failCall(t, unix.SYS_FDATASYNC, n, unix.EIO, do)
}

// failCall is failSync for any system call that can be left out.
func failCall(t *testing.T, number uint32, n int, cause unix.Errno, do func() error) error {
	t.Helper()
	listeners, done := make(chan int), make(chan error, 1)
	go func() {
		runtime.LockOSThread() // never unlocked, so the filter ends with the goroutine
		listener, err := filterCalls(number)
		if listeners <- listener; err == nil {
			err = do()
		}
		done <- err
	}()
	listener := <-listeners
	if listener < 0 && os.Getenv("HOLDFAST_TEST_ALL") == "" {
		t.Skipf("this kernel does not let a test fail its system calls: %v", <-done)
	} else if listener < 0 {
		t.Fatal(<-done)
	}
	defer unix.Close(listener)
	ioctl := func(request uintptr, argument unsafe.Pointer) bool {
		_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(listener), request, uintptr(argument))
		return errno == 0
	}
	for len(done) == 0 {
		var call [10]uint64 // struct seccomp_notif, which begins with its id
		polled := []unix.PollFd{{Fd: int32(listener), Events: unix.POLLIN}}
		if _, err := unix.Poll(polled, 5); err != nil || polled[0].Revents&unix.POLLIN == 0 || !ioctl(unix.SECCOMP_IOCTL_NOTIF_RECV, unsafe.Pointer(&call)) {
			continue
		}
		reply := struct { // struct seccomp_notif_resp; the sync itself is not needed
			id, _    uint64
			errno, _ int32
		}{id: call[0]}
		if n == 1 {
			reply.errno = -int32(cause)
		}
		if ioctl(unix.SECCOMP_IOCTL_NOTIF_SEND, unsafe.Pointer(&reply)) { // else a signal has made it come again
			n--
		}
	}
	return <-done
}

func filterCalls(number uint32) (listener int, _ error) {
	program := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}, // the call's number
		{Code: unix.BPF_JMP | unix.BPF_JEQ, K: number, Jt: 1},
		{Code: unix.BPF_RET, K: unix.SECCOMP_RET_ALLOW},
		{Code: unix.BPF_RET, K: unix.SECCOMP_RET_USER_NOTIF},
	}
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return -1, err
	}
	filter := unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]}
	fd, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, unix.SECCOMP_FILTER_FLAG_NEW_LISTENER, uintptr(unsafe.Pointer(&filter)))
	if errno != 0 {
		return -1, errno
	}
	return int(fd), nil
}

// commitUnsurely replaces every page of the records, adds one record, and fails to sync the header.
func commitUnsurely(t *testing.T, db *DB) {
	t.Helper()
	if err := failSync(t, 2, func() error { return write(db, 0, testRecords+1) }); !errors.Is(err, unix.EIO) {
		t.Fatalf("the commit gives %v", err)
	}
}

func contents(t *testing.T, path string) []byte {
	b, err := os.ReadFile(path)
	check(t, err)
	return b
}

func TestNothingIsWrittenUntilTheHeaderIsDurable(t *testing.T) {
	db := filled(t)
	durable := contents(t, db.path)[:2*pageSize]
	commitUnsurely(t, db)
	before := contents(t, db.path)
	for _, do := range []func() error{func() error { return write(db, 100, 200) }, func() error { return readAll(t, db) }} {
		if err := failSync(t, 1, do); !errors.Is(err, unix.EIO) || !bytes.Equal(contents(t, db.path), before) {
			t.Fatalf("the file has changed, or the error is wrong: %v", err)
		}
	}
	// The kernel may drop the page that it could not write.
	_, err := db.file.WriteAt(durable, 0)
	check(t, errors.Join(err, write(db, 100, 200), db.Check(), readAll(t, db)))
	check(t, db.View(func(tx *bbolt.Tx) error {
		if Bucket(tx, "records").Get(Number(testRecords)) == nil {
			t.Error("the commit that showed has gone")
		}
		return nil
	}))
	check(t, db.Close())
}

func TestAReaderOutlivesAFailedSync(t *testing.T) {
	db := filled(t)
	written := make(chan error, 1)
	check(t, db.View(func(tx *bbolt.Tx) error {
		commitUnsurely(t, db)
		go func() { written <- write(db, 100, 200) }()
		for len(written) == 0 && db.reading.TryRLock() { // until the writer is done, or waits
			db.reading.RUnlock()
			runtime.Gosched()
		}
		for i := range uint64(testRecords) {
			if value, err := Get(Bucket(tx, "records"), Number(i)); !bytes.Equal(value, testValue(i)) {
				t.Errorf("record %d is overwritten: %v", i, err)
			}
		}
		return nil
	}))
	check(t, errors.Join(<-written, db.Check(), db.Close()))
}

func TestAWriterOpensByWritingTheHeaderAgain(t *testing.T) {
	im, old := imageOf(t, filled(t)), time.Unix(1, 0)
	check(t, os.Chtimes(im.path, old, old))
	err := failSync(t, 1, func() error {
		_, err := Open(im.path, ReadWrite, testFormat)
		return err
	})
	info, errStat := os.Stat(im.path)
	if check(t, errStat); !errors.Is(err, unix.EIO) || info.ModTime().Equal(old) || !bytes.Equal(contents(t, im.path), im.bytes) {
		t.Errorf("it gives %v, and was last written at %v", err, info.ModTime())
	}
}
