package client

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/fsmeta"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/internal/wire"
)

const readAttempts = 3

var errChanging = fmt.Errorf("it changed each of the %d times that it was read; store a snapshot of it", readAttempts)

// A walker reads a local tree beside what the volume has under the same name. Both
// come in the same order.
type walker struct {
	*put
	private []fs.FileInfo
	pull    func() (volume.Entry, error, bool)
	ahead   *volume.Entry // the next stored entry, once it has been pulled
	// spared and dropped are the last names that stay, and go, with all under them.
	spared, dropped string
}

// readPath stores what the user named. Unlike the links inside a folder, path is followed.
func (p *put) readPath(path string, info fs.FileInfo) error {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	w := &walker{put: p}
	for _, dir := range append([]string{p.client.dir}, p.options.Private...) {
		if private, err := os.Stat(dir); err == nil {
			w.private = append(w.private, private)
		}
	}
	if w.isPrivate(info) {
		return fmt.Errorf("%q holds this agent's keys or its store, and can't be stored in it", path)
	}
	f, err := os.Open(path) // a source that can't be read at all is no partial success
	if err != nil {
		return err
	}
	if size, err := f.Seek(0, io.SeekEnd); err == nil && !info.IsDir() {
		p.total = uint64(size)
	} else if p.options.Progress != nil {
		p.total = sizeOfTree(path)
	}
	_ = f.Close() // nothing was written

	pull, stop := iter.Pull2(p.old.Under(p.result.Name))
	defer stop()
	w.pull = pull
	if err := w.visit(path, p.result.Name, info); err != nil {
		return err
	}
	_, err = w.stored("")
	return err
}

func sizeOfTree(root string) (total uint64) {
	_ = filepath.WalkDir(root, func(_ string, entry fs.DirEntry, err error) error { // the real walk reports errors
		if err == nil && entry.Type().IsRegular() {
			if info, err := entry.Info(); err == nil {
				total += uint64(info.Size())
			}
		}
		return nil
	})
	return total
}

func (w *walker) isPrivate(info fs.FileInfo) bool {
	return slices.ContainsFunc(w.private, func(private fs.FileInfo) bool { return os.SameFile(private, info) })
}

// stored passes the stored entries up to name, and returns that of name, or nil. The
// empty name passes all that are left.
func (w *walker) stored(name string) (*volume.Entry, error) {
	for {
		if w.ahead == nil {
			e, err, ok := w.pull()
			if !ok || err != nil {
				return nil, err
			}
			w.ahead = &e
		}
		e := w.ahead
		if name != "" && volume.CompareNames(e.Name, name) > 0 {
			return nil, nil
		}
		if w.ahead = nil; e.Name == name {
			return e, nil
		}
		w.passed(e)
	}
}

// passed deals with a stored entry that the source does not have.
func (w *walker) passed(e *volume.Entry) {
	switch {
	case !w.options.Delete || volume.Under(e.Name, w.spared) || volume.Under(e.Name, w.dropped):
	case w.excludes(e.Name, e.Kind == volume.Folder):
		w.spared = e.Name
	default:
		w.dropped, w.gone = e.Name, append(w.gone, e.Name)
	}
}

func (w *walker) excludes(name string, folder bool) bool {
	rel, inside := strings.CutPrefix(name, w.result.Name+"/")
	return inside && (w.exclude.match(rel, folder) || w.only != nil && !w.only(name))
}

// visit stores one source, or notes why it could not.
func (w *walker) visit(path, name string, info fs.FileInfo) error {
	old, err := w.stored(name)
	if err != nil {
		return err
	}
	switch kind := info.Mode().Type(); {
	case w.excludes(name, kind.IsDir()):
		w.spared = name
	case len(name) > volume.MaxNameSize:
		err = sourceError{volume.CheckName(name)}
	case kind.IsDir() && w.isPrivate(info):
		w.client.options.Warn(fmt.Errorf("skipped %q, which holds this agent's keys or its store", path))
		w.spared = name
	case kind.IsDir():
		err = w.directory(path, name, info)
	case kind == fs.ModeSymlink:
		err = w.symlink(path, name, info)
	case kind.IsRegular() || name == w.result.Name:
		err = w.file(path, name, info, old)
	default:
		w.client.options.Warn(fmt.Errorf("skipped %q, which is a socket, a pipe or a device", path))
		if old != nil {
			w.passed(old)
		}
	}
	return w.excuse(path, name, err)
}

// excuse turns the failure of one source into a part of the result.
func (w *walker) excuse(path, name string, err error) error {
	if !isSourceError(err) {
		return err
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	w.spared, w.result.Unread = name, append(w.result.Unread, Unread{path, err})
	return nil
}

func newEntry(name string, kind volume.Kind, info fs.FileInfo) *volume.Entry {
	details := fsmeta.Of(info)
	return &volume.Entry{Name: name, Kind: kind, Attributes: volume.Attributes{
		Mode: fsmeta.UnixMode(info.Mode()), UID: details.UID, GID: details.GID, Modified: volume.TimestampOf(info.ModTime()),
	}}
}

func (w *walker) directory(path, name string, info fs.FileInfo) error {
	children, err := os.ReadDir(path)
	if err != nil {
		return sourceError{err}
	}
	if err := w.keep(newEntry(name, volume.Folder, info)); err != nil {
		return err
	}
	for _, child := range children {
		childPath, childName := filepath.Join(path, child.Name()), name+"/"+child.Name()
		info, unread := child.Info()
		if unread == nil {
			err = w.visit(childPath, childName, info)
		} else if _, err = w.stored(childName); err == nil && !w.excludes(childName, child.IsDir()) {
			err = w.excuse(childPath, childName, sourceError{unread})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (w *walker) symlink(path, name string, info fs.FileInfo) error {
	target, err := os.Readlink(path)
	if err == nil && len(target) > volume.MaxTargetSize {
		err = fmt.Errorf("its target is longer than %d bytes", volume.MaxTargetSize)
	}
	if err != nil {
		return sourceError{err}
	}
	e := newEntry(name, volume.Symlink, info)
	e.Target = string(w.sealer.SealCopy([]byte(target)))
	return w.keep(e)
}

// stampOf returns a number that changes with any write to a file, or zero if a
// write could go unnoticed: the file system's clock may not have ticked since the
// last one.
func stampOf(info fs.FileInfo) uint64 {
	details, tick := fsmeta.Of(info), 50*time.Millisecond
	if details.Changed.Nanosecond() == 0 {
		tick = 2 * time.Second
	}
	if !info.Mode().IsRegular() || details.Changed.IsZero() || time.Since(details.Changed) < tick {
		return 0
	}
	sum := digest.Stamp.Sum(wire.AppendUint(wire.AppendInt(nil, details.Changed.UnixNano()), details.Inode))
	return binary.LittleEndian.Uint64(sum[:])
}

func (w *walker) file(path, name string, info fs.FileInfo, old *volume.Entry) error {
	if w.options.Recheck {
		old = nil
	}
	if old != nil && old.Kind.IsFile() && old.Stamp != 0 && old.Stamp == stampOf(info) &&
		old.Size == uint64(info.Size()) && old.Attributes == newEntry(name, old.Kind, info).Attributes {
		w.advance(old.Size)
		return w.keep(old)
	}
	before := w.done
	for range readAttempts {
		if err := w.readFile(path, name, old); !errors.Is(err, errChanging) {
			return err
		}
		w.done = before
	}
	return sourceError{errChanging}
}

func (w *walker) readFile(path, name string, old *volume.Entry) error {
	f, err := fsmeta.OpenRegular(path)
	if err != nil {
		return sourceError{err}
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return sourceError{err}
	}
	c := &content{file: f, size: uint64(info.Size()), progress: w.advance}
	device := info.Mode().Type() == fs.ModeDevice && name == w.result.Name
	switch {
	case !info.Mode().IsRegular() && !device:
		return errChanging
	case c.size == 0: // a device, or a file of the kernel's, which tells no size
		c = &content{stream: f, progress: w.advance}
	}

	e := newEntry(name, 0, info)
	if fsmeta.WritesShow(f) {
		e.Stamp = stampOf(info)
	}
	if err := w.store(c, e, old); err != nil {
		return err
	}
	if after, err := f.Stat(); err != nil {
		return sourceError{err}
	} else if !fsmeta.Unchanged(info, after) {
		return errChanging
	}
	return w.keep(e)
}
