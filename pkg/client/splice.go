package client

import (
	"bytes"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
)

// A splice replaces a span of a stored file with a payload.
//
// The payload's whole blocks are stored as they are read. Its two ends stay in memory,
// because they are joined with what remains of the blocks that the span cuts through,
// and those depend on the version that the edit is committed on.
type splice struct {
	*ingest
	name   string
	locate locator

	head, tail []byte
	middle     []volume.Leaf
	length     uint64 // of the payload

	size uint64 // of the file, afterwards
}

func (sp *splice) blockSize() uint64 { return uint64(sp.params.BlockSize) }

// readPayload cuts r so that, if it lands at offset, its blocks lie on multiples of the
// block size like those of a fresh put.
func (sp *splice) readPayload(r io.Reader, offset uint64) error {
	if r == nil {
		return nil
	}
	in := &content{stream: r}
	read := func(n uint64) ([]byte, error) {
		b := make([]byte, n)
		got, err := in.read(b, 0)
		if sp.length += uint64(got); sp.length > volume.MaxFileSize {
			err = errTooLarge
		}
		return b[:got], err
	}
	return sp.run(func() (err error) {
		if sp.head, err = read(sp.blockSize() - offset%sp.blockSize()); err != nil {
			return err
		}
		for {
			if sp.tail, err = read(sp.blockSize()); err != nil || uint64(len(sp.tail)) < sp.blockSize() {
				return err
			}
			if err := sp.storeLeaf(sp.tail, &sp.middle); err != nil {
				return err
			}
		}
	})
}

// storeLeaf stores up to a block of data, and appends its leaf in its turn.
func (sp *splice) storeLeaf(data []byte, leaves *[]volume.Leaf) error {
	then := func(leaf volume.Leaf) error { //nolint:unparam // the signature is storeBlock's
		*leaves = appendLeaves(*leaves, leaf)
		return nil
	}
	length, hole, err := sp.storeBlock(&content{stream: bytes.NewReader(data)}, 0, uint64(len(data)), "", then)
	if err != nil || !hole {
		return err
	}
	return sp.step(func() error { return then(volume.Leaf{Length: length}) })
}

// appendLeaves joins holes that touch, and drops empty ones.
func appendLeaves(leaves []volume.Leaf, more ...volume.Leaf) []volume.Leaf {
	for _, leaf := range more {
		if n := len(leaves); n > 0 && leaf.IsHole() && leaves[n-1].IsHole() {
			leaves[n-1].Length += leaf.Length
		} else if leaf.Length > 0 {
			leaves = append(leaves, leaf)
		}
	}
	return leaves
}

func (sp *splice) apply(d *draft) error {
	e, err := sp.fileToEdit(d.Index, sp.name)
	if err != nil {
		return err
	}
	at, err := sp.locate(e.Size, sp.length)
	if err != nil {
		return err
	}
	gap := at.offset - min(at.offset, e.Size)
	at.offset -= gap
	if sp.size = e.Size - at.length + gap + sp.length; gap > volume.MaxFileSize || sp.size > volume.MaxFileSize {
		return fmt.Errorf("after the edit, %q: %w", sp.name, errTooLarge)
	}
	if at.length+gap+sp.length == 0 {
		return nil
	}

	large := sp.size > uint64(sp.params.SmallLimit)
	s := &seam{tree: bplusht.Open(sp.nodes, bplusht.Root{}, sp.params.FileOrder), right: e.Size}
	if large && e.Kind == volume.Large {
		if s, err = findSeam(bplusht.Open(sp.nodes, e.Root, sp.params.FileOrder), at, gap+sp.length, sp.blockSize()); err != nil {
			return err
		}
	}
	before, err := sp.readRange(e, s.left, at.offset)
	if err != nil {
		return err
	}
	after, err := sp.readRange(e, at.offset+at.length, s.right)
	if err != nil {
		return err
	}

	edited := volume.Entry{Name: e.Name, Attributes: e.Attributes}
	edited.Modified = volume.TimestampOf(time.Now())
	if large {
		err = sp.sewLarge(&edited, s, before, gap, after, s.right == e.Size)
	} else { // which leaves no room for a whole block in the payload
		whole := bytes.NewReader(slices.Concat(before, make([]byte, gap), sp.head, sp.tail, after))
		err = sp.run(func() error { return sp.store(&content{stream: whole, progress: func(uint64) {}}, &edited, nil) })
	}
	if err != nil {
		return err
	}
	return d.Put(edited)
}

func (sp *splice) readRange(e *volume.Entry, from, to uint64) ([]byte, error) {
	var data bytes.Buffer
	if from == to {
		return nil, nil
	}
	d := &download{session: sp.session, options: GetOptions{Offset: from, Length: to - from}}
	err := d.stream(e, &data)
	return data.Bytes(), err
}

// sewLarge stores all that goes in the seam, and puts its leaves in the tree.
func (sp *splice) sewLarge(e *volume.Entry, s *seam, before []byte, gap uint64, after []byte, last bool) error {
	leaves := appendLeaves(nil, volume.Leaf{Length: s.holeBefore})
	pending := before
	// flush stores the pending bytes, and then has ready leaves follow them.
	flush := func(ready ...volume.Leaf) error {
		for _, data := range divide(pending, sp.params.BlockSize, last) {
			if err := sp.storeLeaf(data, &leaves); err != nil {
				return err
			}
		}
		pending = nil
		return sp.step(func() error {
			leaves = appendLeaves(leaves, ready...)
			return nil
		})
	}
	err := sp.run(func() error {
		block := sp.blockSize()
		if pad := block - uint64(len(pending))%block; gap >= pad+block {
			pending = append(pending, zeros[:pad]...)
			if err := flush(volume.Leaf{Length: (gap - pad) / block * block}); err != nil {
				return err
			}
			gap = (gap - pad) % block
		}
		if pending = slices.Concat(pending, make([]byte, gap), sp.head); len(sp.middle) > 0 {
			if err := flush(sp.middle...); err != nil {
				return err
			}
		}
		pending = slices.Concat(pending, sp.tail, after)
		return flush(volume.Leaf{Length: s.holeAfter})
	})
	if err != nil {
		return err
	}
	if err := s.replace(leaves); err != nil {
		return err
	}
	e.Kind, e.Size = volume.Large, sp.size
	e.Root, err = s.tree.Flush(sp.upload.node)
	return err
}
