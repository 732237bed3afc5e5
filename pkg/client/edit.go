package client

import (
	"context"
	"fmt"
	"io"

	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// An EditResult says what an edit of a stored file did.
type EditResult struct {
	Snapshot
	// Size is the file's new size.
	Size      uint64
	BytesSent uint64
}

// WriteAt overwrites the stored file from offset on with all that r delivers. The file
// grows if need be, with a hole if offset is past its end.
//
// Like the other edits, it makes one version, and costs the blocks that it touches and
// O(log N) tree nodes. If another agent commits first, the edit applies to the file as
// it is then.
func (v *Volume) WriteAt(ctx context.Context, name string, offset uint64, r io.Reader) (*EditResult, error) {
	return v.edit(ctx, name, r, func(size, n uint64) (span, error) {
		if n == 0 {
			return span{}, nil
		}
		return span{offset, min(n, size-min(size, offset))}, nil
	}, offset)
}

// Insert puts all that r delivers before the byte at offset, which may be the size.
func (v *Volume) Insert(ctx context.Context, name string, offset uint64, r io.Reader) (*EditResult, error) {
	return v.edit(ctx, name, r, func(size, _ uint64) (span, error) { return span{offset, 0}.inside(name, size) }, offset)
}

// Append adds all that r delivers to the end of the stored file.
func (v *Volume) Append(ctx context.Context, name string, r io.Reader) (*EditResult, error) {
	return v.edit(ctx, name, r, func(size, _ uint64) (span, error) { return span{size, 0}, nil }, atEnd)
}

// Cut removes a range from the stored file, and moves up what follows it.
func (v *Volume) Cut(ctx context.Context, name string, offset, length uint64) (*EditResult, error) {
	return v.edit(ctx, name, nil, func(size, _ uint64) (span, error) { return span{offset, length}.inside(name, size) }, offset)
}

// Truncate shortens the stored file to size, or extends it with a hole.
func (v *Volume) Truncate(ctx context.Context, name string, size uint64) (*EditResult, error) {
	return v.edit(ctx, name, nil, func(old, _ uint64) (span, error) { return span{size, old - min(old, size)}, nil }, size)
}

// A span is the range of a file that an edit replaces. If it begins past the end, zeros
// fill the gap.
type span struct{ offset, length uint64 }

func (s span) inside(name string, size uint64) (span, error) {
	if s.offset > size || s.length > size-s.offset {
		return s, fmt.Errorf("%q has %d bytes, and the edit reaches past them", name, size)
	}
	return s, nil
}

// A locator says which span of a file of the given size is replaced by n new bytes.
type locator func(size, n uint64) (span, error)

const atEnd = 1<<64 - 1

// edit stores the new bytes once, and then splices them in as often as the commit needs.
// near is where they are expected to land.
func (v *Volume) edit(ctx context.Context, typed string, r io.Reader, locate locator, near uint64) (*EditResult, error) {
	name, err := volume.CleanName(typed)
	if err != nil {
		return nil, invalid(err)
	}
	var result EditResult
	err = v.run(ctx, 0, func(s *session) error {
		head, err := s.at(0)
		if err != nil {
			return err
		}
		e, err := s.fileToEdit(volume.OpenIndex(s.nodes, &head.Head), name)
		if err != nil {
			return err
		}
		if _, err := locate(e.Size, 0); err != nil { // before anything is sent
			return err
		}
		if near == atEnd {
			near = e.Size
		}
		if err := s.checkWritable(); err != nil {
			return err
		}
		sp := &splice{ingest: s.newIngest(head.Params), name: name, locate: locate}
		if err := sp.readPayload(r, near); err != nil {
			return err
		}
		_, err = s.commit(head.Params, volume.NewChange(volume.OpEdit, name), sp.apply)
		result = EditResult{s.snapshot(), sp.size, s.traffic.sent.Load()}
		return err
	})
	if err != nil {
		return nil, err
	}
	return &result, nil
}

func (s *session) fileToEdit(index *volume.Index, name string) (*volume.Entry, error) {
	switch e, err := index.Stat(name); {
	case err != nil:
		return nil, err
	case e == nil:
		return nil, s.notFound(name, s.head)
	case !e.Kind.IsFile():
		return nil, errorf(ErrWrongKind, "%q is a folder or a link, and only a file can be edited", name)
	default:
		return e, nil
	}
}
