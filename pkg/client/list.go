package client

import (
	"cmp"
	"context"
	"io/fs"
	"strings"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/fsmeta"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// An Entry is a file, a folder or a symbolic link in a volume.
type Entry struct {
	Name string
	// Mode has the type and the permissions.
	Mode     fs.FileMode
	Size     uint64
	Modified time.Time
	// Target is set for a link.
	Target string
}

// ListOptions adjust a listing.
type ListOptions struct {
	// Version is the version to list. Zero means the latest.
	Version uint64
}

// List calls visit for every entry whose name begins with prefix, each folder
// before its contents. The listing is proved complete. A prefix that matches
// nothing gives ErrNotFound, unless it is empty.
func (v *Volume) List(ctx context.Context, prefix string, options ListOptions, visit func(Entry) error) (snapshot Snapshot, _ error) {
	prefix = strings.TrimLeft(strings.TrimPrefix(prefix, "./"), "/")
	if prefix == "." {
		prefix = ""
	}
	err := v.run(ctx, options.Version, func(s *session) error {
		if snapshot = s.snapshot(); s.head == nil && prefix == "" && options.Version == 0 {
			return s.checkAbsence()
		}
		head, err := s.at(options.Version)
		if err != nil {
			return err
		}
		snapshot.Version = head.Version
		return s.list(head, prefix, visit)
	})
	return snapshot, err
}

// Stat returns the entry of one name, and the version that it is from. A name that only
// has entries under it is a folder.
func (v *Volume) Stat(ctx context.Context, name string, options ListOptions) (entry Entry, snapshot Snapshot, _ error) {
	name, err := volume.CleanName(name)
	if err != nil {
		return entry, snapshot, invalid(err)
	}
	err = v.run(ctx, options.Version, func(s *session) error {
		head, err := s.at(options.Version)
		if err != nil {
			return err
		}
		e, err := volume.OpenIndex(s.nodes, &head.Head).Stat(name)
		if e == nil {
			return cmp.Or(err, s.notFound(name, head))
		}
		snapshot = s.snapshotAt(head)
		entry, err = s.describe(e)
		return err
	})
	return entry, snapshot, err
}

func (s *session) list(head *volume.SignedHead, prefix string, visit func(Entry) error) error {
	index, found := volume.OpenIndex(s.nodes, &head.Head), prefix == ""
	for e, err := range index.WithPrefix(prefix) {
		var entry Entry
		if err == nil {
			entry, err = s.describe(&e)
		}
		if err == nil {
			err = visit(entry)
		}
		if found = true; err != nil {
			return err
		}
	}
	if found {
		return nil
	}
	if e, err := index.Lookup(strings.TrimSuffix(prefix, "/")); err != nil || e != nil && e.Kind == volume.Folder {
		return err // an empty folder has no contents, which is no error
	}
	return s.notFound(prefix, head)
}

func (s *session) describe(e *volume.Entry) (Entry, error) {
	entry := Entry{Name: e.Name, Mode: fsmeta.FileMode(e.Mode), Size: e.Size, Modified: e.Modified.Time()}
	if e.Kind == volume.Folder {
		entry.Mode |= fs.ModeDir
	}
	if e.Kind != volume.Symlink {
		return entry, nil
	}
	target, err := s.unseal([]byte(e.Target))
	entry.Mode, entry.Target = entry.Mode|fs.ModeSymlink, string(target)
	return entry, err
}

// snapshotAt is snapshot for an operation that reads one version, which may be an earlier one.
func (s *session) snapshotAt(head *volume.SignedHead) Snapshot {
	snapshot := s.snapshot()
	snapshot.Version = head.Version
	return snapshot
}
