package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
)

// PutOptions adjust a put. The zero value is ready for use.
type PutOptions struct {
	// Recheck reads files even if they look unchanged, and has the server check its
	// copy of every block, which heals those that are damaged. It is implied from
	// when this agent finds damage until a full audit passes.
	Recheck bool
	// Delete removes what the volume has under the name and the folder no longer has.
	// What is excluded, or could not be read, stays.
	Delete bool
	// Exclude are patterns of what to leave out of a folder. One without a '/' matches
	// a name at any depth, and others match the path from the folder. '*', '?', '[a-z]'
	// and '{a,b}' work as in a shell, '**' matches any folders, and a final '/' only folders.
	Exclude []string
	// Private are local folders never to store. The client's own is always one.
	Private []string
	// Progress, if set, is told how many bytes have been read, and of how many;
	// the total is zero for a stream.
	Progress func(done, total uint64)

	// The rest apply to the put that makes a volume. For a later one they must be
	// zero, or agree with the volume.

	// Shards spreads the volume over that many nodes of a cluster.
	Shards Shards
	// BlockSize is from 16 KiB to 1 MiB. Zero means 128 KiB. On a cluster it is the size of
	// one node's piece, and all data pieces of a block come to at most 4 MiB.
	BlockSize int
	// SmallLimit is the size of the largest small file, from 16 KiB to BlockSize.
	// Zero means 32 KiB, or BlockSize if that is less.
	SmallLimit int
	// Unencrypted lets the server, and any auditor, read the contents.
	Unencrypted bool
}

// A PutResult says what a put did.
type PutResult struct {
	Snapshot
	Name string
	// Files and Bytes count what the source has, whether or not it had changed.
	// Files includes links but not folders.
	Files, Bytes uint64
	// Changes counts the entries that were added, changed or removed. With none,
	// no new version was made.
	Changes   uint64
	BytesSent uint64
	// Unread are the sources that were left out. What an earlier version has under
	// their names stays.
	Unread []Unread
}

// An Unread is a source that could not be read.
type Unread struct {
	Path string
	Err  error
}

// Put stores the file, folder or block device at path under name, or under its own
// last name if name is empty. It makes one new version, and sends only what the
// server lacks.
//
// If some sources could not be read, it stores the others, and returns the result
// with an error that wraps ErrPartial. The result comes with ErrKMCRefused too.
func (v *Volume) Put(ctx context.Context, path, name string, options PutOptions) (*PutResult, error) {
	p, err := newPathPut(path, name, options)
	if err != nil {
		return nil, err
	}
	return p.on(ctx, v)
}

func (p *put) on(ctx context.Context, v *Volume) (*PutResult, error) {
	target := &Volume{client: v.client, id: v.id, wanted: volume.Shards(p.options.Shards)}
	if err := target.wanted.Check(); err != nil {
		return nil, invalid(err)
	}
	return p.outcome(target.run(ctx, 0, p.carryOut))
}

func newPathPut(path, name string, options PutOptions) (*put, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if !info.IsDir() && !info.Mode().IsRegular() && info.Mode().Type() != fs.ModeDevice {
		return nil, fmt.Errorf("%q is not a file, a folder or a block device; to store a stream, send it to standard input and give - as the source", path)
	}
	if name == "" {
		absolute, err := filepath.Abs(path)
		if err != nil {
			return nil, err
		}
		name = filepath.ToSlash(filepath.Base(absolute))
	}
	return newPut(name, info.IsDir(), options, func(p *put) error { return p.readPath(path, info) })
}

// PutReader stores all that r delivers as the file name.
func (v *Volume) PutReader(ctx context.Context, r io.Reader, name string, options PutOptions) (*PutResult, error) {
	p, err := newPut(name, false, options, func(p *put) error {
		old, err := p.oldEntry(p.result.Name)
		if err != nil {
			return err
		}
		e := &volume.Entry{Name: p.result.Name, Attributes: volume.Attributes{
			Mode: 0o600, UID: uint32(max(0, os.Getuid())), GID: uint32(max(0, os.Getgid())), Modified: volume.TimestampOf(time.Now()),
		}}
		if err := p.store(&content{stream: r, progress: p.advance}, e, old); err != nil {
			return err
		}
		return p.keep(e)
	})
	if err != nil {
		return nil, err
	}
	return p.on(ctx, v)
}

// A put is one run of Put or PutReader.
type put struct {
	*ingest
	options     PutOptions
	folder      bool
	read        func(*put) error
	exclude     exclusions
	old         *volume.Index // the version that the put began from
	done, total uint64
	result      PutResult
	// entries has unchanged ones too: another writer may change them before the commit.
	entries []bplusht.Item
	// only, if set, keeps a walk to the names for which it holds.
	only func(name string) bool
	gone []string
	// unpublished is set if the KMC has refused the version.
	unpublished error
}

func newPut(typed string, folder bool, options PutOptions, read func(*put) error) (*put, error) {
	name, err := volume.CleanName(typed)
	if err != nil {
		return nil, invalid(err)
	}
	exclude, err := parseExclusions(options.Exclude)
	return &put{options: options, folder: folder, read: read, exclude: exclude, result: PutResult{Name: name}}, invalid(err)
}

func (p *put) carryOut(s *session) error {
	params, err := p.options.params(s.head, s.shards)
	if err := cmp.Or(err, s.checkWritable()); err != nil {
		return err
	}
	if s.head == nil && s.guide != nil && !s.shards.Spread() {
		s.client.options.Warn(fmt.Errorf("the new volume %s is on %v alone; --shards spreads a new volume over its cluster", s.id.Volume, s.client.server()))
	}
	change := volume.NewChange(volume.OpPut, p.result.Name)
	p.ingest, p.old = s.newIngest(params), s.newDraft(params, change).Index
	p.options.Recheck = p.options.Recheck || s.state.Damaged
	s.state.Damaged = p.options.Recheck
	if err := checkTarget(p.old, p.result.Name, p.folder); err != nil {
		return err
	}
	if err := p.run(func() error { return p.read(p) }); err != nil {
		return err
	}
	p.result.Changes, err = s.commit(params, change, p.apply)
	p.result.Snapshot, p.result.BytesSent = s.snapshot(), s.traffic.sent.Load()
	p.unpublished = s.unpublished()
	return err
}

func (p *put) outcome(err error) (*PutResult, error) {
	if err != nil {
		return nil, err
	}
	if p.unpublished != nil {
		err = fmt.Errorf("version %d is stored, but %w", p.result.Version, p.unpublished)
	}
	if len(p.result.Unread) > 0 {
		err = errors.Join(err, fmt.Errorf("%w: %d could not be read", ErrPartial, len(p.result.Unread)))
	}
	return &p.result, err
}

// params returns the parameters of the volume with that head, or of a new one with those shards.
func (o *PutOptions) params(head *volume.SignedHead, shards volume.Shards) (volume.Params, error) {
	p := volume.DefaultParams().SpreadOver(shards)
	if head != nil {
		p = head.Params
	}
	n := p.Shards.ToRead()
	p.BlockSize = cmp.Or(min(o.BlockSize, math.MaxInt/n)*n, p.BlockSize)
	p.SmallLimit = cmp.Or(o.SmallLimit, min(p.SmallLimit, p.BlockSize/n))
	p.Encrypted = p.Encrypted && !o.Unencrypted
	if err := p.Check(); err != nil {
		return p, invalid(err)
	}
	if head != nil && (p != head.Params || cmp.Or(volume.Shards(o.Shards), p.Shards) != p.Shards) {
		where := "on one server"
		if p = head.Params; p.Shards.Spread() {
			where = "on " + p.Shards.String() + " nodes"
		}
		return p, fmt.Errorf("the volume %s was made %s, with blocks of %d bytes, small files up to %d, and encryption %t; those can't change, so use another --volume",
			head.Volume, where, p.BlockSize/n, p.SmallLimit, p.Encrypted)
	}
	return p, nil
}

// checkTarget keeps a slip of the hand from replacing a whole folder by a file, or
// the reverse.
func checkTarget(index *volume.Index, name string, folder bool) error {
	if err := index.CheckParents(name); err != nil {
		return err
	}
	switch e, err := index.Stat(name); {
	case e == nil:
		return err
	case e.Kind == volume.Folder && !folder:
		return errorf(ErrWrongKind, "%q is a folder in the volume; give the file's whole name, or remove the folder first", name)
	case e.Kind != volume.Folder && folder:
		return errorf(ErrWrongKind, "%q is a file in the volume; choose another name for the folder, or remove the file first", name)
	}
	return nil
}

// oldEntry returns what a source may be compared with, or nil.
func (p *put) oldEntry(name string) (*volume.Entry, error) {
	if p.options.Recheck {
		return nil, nil
	}
	return p.old.Lookup(name)
}

func (p *put) advance(n uint64) {
	if p.done += n; p.options.Progress != nil {
		p.options.Progress(p.done, p.total)
	}
}

// keep adds e to the new version, once its content has had its turn.
func (p *put) keep(e *volume.Entry) error {
	return p.step(func() error {
		if p.entries = append(p.entries, e.Item()); e.Kind != volume.Folder {
			p.result.Files, p.result.Bytes = p.result.Files+1, p.result.Bytes+e.Size
		}
		return nil
	})
}

func (p *put) apply(d *draft) error {
	if err := checkTarget(d.Index, p.result.Name, p.folder); err != nil {
		return err
	}
	for _, name := range p.gone {
		if _, err := d.Remove(name); err != nil {
			return err
		}
	}
	for _, it := range p.entries {
		e, err := volume.ParseEntry(it)
		if err == nil {
			err = d.Put(e)
		}
		if err == nil {
			err = d.pace()
		}
		if err != nil {
			return err
		}
	}
	return nil
}
