package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"

	"github.com/holdfast-pdp/holdfast/internal/restore"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
)

// GetOptions adjust a download. The zero value is ready for use.
type GetOptions struct {
	// Version is the version to read. Zero means the latest.
	Version uint64
	// Offset and Length choose a range of one file. A Length of zero, or one past the
	// end, means up to the end.
	Offset, Length uint64
	// Salvage goes on past damage, and puts zeros in its place. The error still
	// wraps ErrDamaged.
	Salvage bool
	// Progress, if set, is told how many bytes have been written, and of how many.
	Progress func(done, total uint64)
	// Tee, if set, is called for each entry that is restored, each folder before its contents.
	// For a file it returns a writer, which gets the same bytes before the next call.
	Tee func(Entry) (io.Writer, error)
}

// span returns the range of e to read.
func (o *GetOptions) span(e *volume.Entry) (from, to uint64) {
	return o.Offset, o.Offset + min(e.Size-o.Offset, cmp.Or(o.Length, e.Size))
}

// A GetResult says what a download did.
type GetResult struct {
	Snapshot
	// Files includes links but not folders.
	Files, Bytes uint64
	Damage       []Damage
}

// Get restores the file or folder name as dest, with its holes, modes and times,
// and as root its owners. Everything is verified before anything takes its place,
// so a failure leaves dest as it was. In a folder that exists, files with the same
// names are replaced and others stay. A device or a pipe is written like GetWriter's w.
//
// If the error wraps ErrDamaged, the result may still be returned, to list the damage.
func (v *Volume) Get(ctx context.Context, name, dest string, options GetOptions) (*GetResult, error) {
	if dest == "" {
		return nil, errorf(ErrInvalid, "the destination is empty; give a path")
	}
	return v.get(ctx, name, options, func(d *download, top *volume.Entry) error {
		if info, err := os.Stat(dest); err == nil && !info.IsDir() && !info.Mode().IsRegular() {
			return d.overwrite(top, dest, info)
		}
		return d.restore(top, dest)
	})
}

// GetWriter writes the file name to w. It writes only bytes that it has verified,
// so after an error w has a true beginning of the file.
func (v *Volume) GetWriter(ctx context.Context, name string, w io.Writer, options GetOptions) (*GetResult, error) {
	return v.get(ctx, name, options, func(d *download, top *volume.Entry) error { return d.stream(top, w) })
}

func (v *Volume) get(ctx context.Context, typed string, options GetOptions, do func(*download, *volume.Entry) error) (*GetResult, error) {
	name, err := volume.CleanName(typed)
	if err != nil {
		return nil, invalid(err)
	}
	if err := v.client.mustBeTenant(); err != nil {
		return nil, err
	}
	d := &download{options: options}
	err = v.forReading().run(ctx, options.Version, func(s *session) (err error) {
		if d.head, err = s.at(options.Version); err != nil {
			return err
		}
		d.session = s
		d.result.Snapshot = s.snapshotAt(d.head)
		top, err := d.find(name)
		if err != nil {
			return err
		}
		if err := do(d, top); err != nil || len(d.result.Damage) == 0 {
			return err
		}
		return fmt.Errorf("%w: the rest was salvaged, with zeros for what is lost", ErrDamaged)
	})
	if err != nil && len(d.result.Damage) == 0 {
		return nil, err
	}
	return &d.result, err
}

// find returns the entry of name, and sets the total for the progress.
func (d *download) find(name string) (*volume.Entry, error) {
	index := volume.OpenIndex(d.nodes, &d.head.Head)
	top, err := index.Stat(name)
	if lost, ok := errors.AsType[*bplusht.LostError](err); ok && d.options.Salvage && volume.Under(volume.NameOf(lost.Last), name) && lost.Last != volume.Key(name) {
		top, err = &volume.Entry{Name: name, Kind: volume.Folder}, nil // more of it may follow the lost node
	}
	switch {
	case err != nil:
		return nil, err
	case top == nil:
		return nil, d.notFound(name, d.head)
	case (d.options.Offset > 0 || d.options.Length > 0) && !top.Kind.IsFile():
		return nil, errorf(ErrWrongKind, "%q is a folder or a link, which has no ranges", name)
	case d.options.Offset > top.Size:
		return nil, fmt.Errorf("%q has %d bytes, so there is no offset %d", name, top.Size, d.options.Offset)
	case top.Kind == volume.Folder && d.options.Progress != nil:
		for e, err := range index.Under(name) {
			if err == nil { // the download itself will meet any error
				d.total += e.Size
			}
		}
	default:
		from, to := d.options.span(top)
		d.total = to - from
	}
	if top.Kind == volume.Small {
		d.named = name
	}
	return top, nil
}

func (d *download) stream(e *volume.Entry, w io.Writer) error {
	if !e.Kind.IsFile() {
		return errorf(ErrWrongKind, "%q is a folder or a link, and can't be written to a stream or a device; give a path to restore it as", e.Name)
	}
	d.result.Files = 1
	return d.run(func() error {
		out, err := d.tee(e, streamSink{d.ctx, w})
		if err != nil {
			return err
		}
		return d.copy(e, out)
	})
}

// overwrite writes to a device or a pipe, which no rename can replace.
func (d *download) overwrite(e *volume.Entry, dest string, info fs.FileInfo) error {
	disk, flag := info.Mode().Type() == fs.ModeDevice, os.O_WRONLY
	if disk {
		flag |= os.O_EXCL // Linux then refuses a disk that is mounted
	}
	f, err := os.OpenFile(dest, flag, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	if !disk {
		return d.stream(e, f)
	}
	if size, err := f.Seek(0, io.SeekEnd); err != nil {
		return err
	} else if uint64(size) < d.total {
		return fmt.Errorf("%q has %d bytes, and %q only %d; nothing was written", e.Name, d.total, dest, size)
	}
	if err := d.stream(e, io.NewOffsetWriter(f, 0)); err != nil {
		return err
	}
	return f.Sync()
}

func (d *download) restore(top *volume.Entry, dest string) error {
	stage, err := restore.NewStage(dest, top.Kind == volume.Folder)
	if err != nil {
		return err
	}
	defer stage.Discard()
	err = d.run(func() error {
		for e, err := range volume.OpenIndex(d.nodes, &d.head.Head).Under(top.Name) {
			if lost, ok := errors.AsType[*bplusht.LostError](err); ok {
				err = d.step(func() error { return d.damaged(catalogDamage(lost)) })
			} else if err == nil {
				err = d.restoreEntry(stage, path.Join(".", e.Name[len(top.Name):]), &e)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	return stage.Commit()
}

// restoreEntry has e staged at the path rel, which is "." for the destination itself.
func (d *download) restoreEntry(stage *restore.Stage, rel string, e *volume.Entry) error {
	out, err := d.tee(e, stage)
	if err != nil {
		return err
	} else if e.Kind == volume.Folder {
		return d.step(func() error { return stage.Folder(rel, e.Attributes) })
	}
	d.result.Files++
	if e.Kind == volume.Symlink {
		link, err := d.describe(e)
		if err != nil {
			return err
		}
		return d.step(func() error { return stage.Symlink(rel, link.Target, e.Attributes) })
	}
	if err := d.step(func() error { return stage.BeginFile(rel) }); err != nil {
		return err
	}
	if err := d.copy(e, out); err != nil {
		return err
	}
	return d.step(func() error { return stage.EndFile(e.Attributes) })
}
