package restore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"

	"github.com/holdfast-pdp/holdfast/internal/durable"
	"github.com/holdfast-pdp/holdfast/internal/fsmeta"
)

// Commit moves what was staged to the destination.
func (s *Stage) Commit() error {
	for _, link := range s.links {
		dir, name, err := s.enter(link.path)
		if err == nil {
			err = dir.Symlink(link.target, name)
		}
		if err == nil {
			err = setAttributes(dir, name, link.Attributes, true)
		}
		if err != nil {
			return err
		}
	}
	if s.isFolder {
		if err := fsmeta.SyncAll(s.scratch); err != nil {
			return err
		}
	}
	if !s.merging {
		if err := durable.Rename(filepath.Join(s.scratch, staged), s.dest); err != nil || !s.isFolder {
			return err
		}
	}

	dest, err := os.OpenRoot(s.dest)
	if err != nil {
		return err
	}
	defer dest.Close()
	if s.merging {
		// A dry run first, so that a clash is found before anything has moved.
		m := merger{dest, path.Join(filepath.Base(s.scratch), staged)}
		if err := m.merge(".", false); err != nil {
			return err
		}
		if err := m.merge(".", true); err != nil {
			return err
		}
	}
	s.Discard()
	return s.finishFolders(dest)
}

// finishFolders goes from the inside out, and last, because filling a folder changes
// its time, and its mode may forbid filling it.
func (s *Stage) finishFolders(dest *os.Root) error {
	for _, folder := range slices.Backward(s.folders) {
		dir, err := dest.OpenRoot(path.Dir(folder.path))
		if err != nil {
			return err
		}
		if err := errors.Join(setAttributes(dir, path.Base(folder.path), folder.Attributes, false), dir.Close()); err != nil {
			return err
		}
	}
	return fsmeta.SyncAll(filepath.Dir(s.scratch))
}

// A merger moves the folder from into the folder that contains it.
type merger struct {
	root *os.Root
	from string
}

func (m merger) merge(rel string, move bool) error {
	dir, err := m.root.Open(path.Join(m.from, rel))
	if err != nil {
		return err
	}
	children, err := dir.ReadDir(-1)
	_ = dir.Close() // nothing was written
	for i := 0; i < len(children) && err == nil; i++ {
		err = m.place(path.Join(rel, children[i].Name()), children[i].IsDir(), move)
	}
	return err
}

func (m merger) place(rel string, folder, move bool) error {
	existing, err := m.root.Lstat(rel)
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return err
	case existing.IsDir() && !folder:
		return fmt.Errorf("%q is a folder, and a file won't replace it; move it away, or restore to a new path", filepath.Join(m.root.Name(), rel))
	case existing.IsDir():
		if move && existing.Mode()&0o200 == 0 {
			_ = m.root.Chmod(rel, existing.Mode()|0o200) // if it fails, so will the move
		}
		return m.merge(rel, move)
	case folder && move: // a link in the way is replaced, not followed
		if err := m.root.Remove(rel); err != nil {
			return err
		}
	}
	if !move {
		return nil
	}
	return m.root.Rename(path.Join(m.from, rel), rel)
}
