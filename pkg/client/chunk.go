package client

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/holdfast-pdp/holdfast/internal/fsmeta"
	"github.com/holdfast-pdp/holdfast/internal/seal"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// A sourceError is the fault of a local file, not of the server.
type sourceError struct{ error }

func (e sourceError) Unwrap() error { return e.error }

var errTooLarge = fmt.Errorf("it is larger than the limit of %d PiB; split it", volume.MaxFileSize>>50)

// content is a file's bytes, to be read once in ascending order.
type content struct {
	stream io.Reader
	// file is set instead of stream if it has a known size, and can be skipped through.
	file *os.File
	size uint64
	// progress is told of each advance.
	progress func(uint64)
}

// read fills b from offset, and returns less only at the end.
func (c *content) read(b []byte, offset uint64) (n int, err error) {
	if c.file != nil {
		n, err = c.file.ReadAt(b[:min(uint64(len(b)), c.size-offset)], int64(offset))
	}
	// Not io.ReadFull, which would pass a reader's own ErrUnexpectedEOF off as the end.
	for c.file == nil && n < len(b) && err == nil {
		var more int
		more, err = c.stream.Read(b[n:])
		n += more
	}
	if err == io.EOF { // only the bare value marks the end
		c.stream = bytes.NewReader(nil) // a terminal would be read again
	} else if err != nil {
		return n, sourceError{err}
	}
	return n, nil
}

// zerosUntil returns an offset below which, from offset on, there are only zeros.
func (c *content) zerosUntil(offset uint64) uint64 {
	if c.file == nil {
		return offset
	}
	return min(c.size, uint64(fsmeta.NextData(c.file, int64(offset), int64(c.size))))
}

var zeros [volume.MaxLeafSize]byte

func isZero(b []byte) bool { return bytes.Equal(b, zeros[:len(b)]) }

// store reads c, and sets the kind, size and content of e by the time that the next
// step has its turn. old is what the last version has under this name, or nil.
func (in *ingest) store(c *content, e, old *volume.Entry) error {
	if old == nil {
		old = new(volume.Entry)
	}
	if c.file != nil && c.size > uint64(in.params.SmallLimit) {
		return in.storeLarge(c, e, old)
	}
	limit := in.params.SmallLimit + 1
	if c.file != nil {
		limit = int(c.size)
	}
	buffer := make([]byte, seal.Headroom+limit, seal.Overhead+limit)
	n, err := c.read(buffer[seal.Headroom:], 0)
	switch {
	case err != nil:
		return err
	case n > in.params.SmallLimit:
		c.stream = io.MultiReader(bytes.NewReader(buffer[seal.Headroom:]), c.stream)
		return in.storeLarge(c, e, old)
	case n == 0:
		e.Kind = volume.Empty
		return nil
	}
	c.progress(uint64(n))
	e.Kind, e.Size = volume.Small, uint64(n)
	return in.add(&chunk{buffer: buffer[:seal.Headroom+n], held: volume.PiecesOf(old.Block), then: func(whole volume.Pieces) error {
		e.Block = whole.At(0)
		return nil
	}}, n)
}

func (in *ingest) storeLarge(c *content, e, old *volume.Entry) error {
	layout, tree := in.newLeafCursor(old.Root), in.newRewrite(old.Root)
	for offset, quiet, more := uint64(0), c.zerosUntil(0), true; more; {
		want, held, err := layout.cut(offset, quiet, uint64(in.params.BlockSize))
		if err != nil {
			return err
		}
		length, hole := want, true
		if offset+want > quiet {
			if length, hole, err = in.storeBlock(c, offset, want, held, tree.append); err != nil {
				return err
			}
			if more = length == want; hole {
				quiet = c.zerosUntil(offset + length)
			}
		}
		if hole {
			if err := in.step(func() error { return tree.append(volume.Leaf{Length: length}) }); err != nil {
				return err
			}
		}
		c.progress(length)
		if offset += length; offset > volume.MaxFileSize {
			return sourceError{errTooLarge}
		}
	}
	return in.step(func() (err error) {
		e.Root, err = tree.finish()
		if e.Kind, e.Size = volume.Large, e.Root.Bytes; e.Size == 0 {
			e.Kind = volume.Empty // it shrank while it was read, which the caller will notice
		}
		return err
	})
}

// storeBlock reads up to want bytes, and adds them unless they are all zero.
func (in *ingest) storeBlock(c *content, offset, want uint64, held volume.Pieces, then func(volume.Leaf) error) (length uint64, hole bool, _ error) {
	pooled := in.buffers.Get().(*[]byte)
	data := (*pooled)[seal.Headroom:][:want]
	n, err := c.read(data, offset)
	if length = uint64(n); err != nil || isZero(data[:n]) {
		in.buffers.Put(pooled)
		return length, true, err
	}
	return length, false, in.add(&chunk{
		buffer: (*pooled)[:seal.Headroom+n], pooled: pooled, tagged: true, held: held,
		then: func(pieces volume.Pieces) error {
			return then(volume.Leaf{Pieces: pieces, Length: length, Epoch: in.keyEpoch})
		},
	}, n)
}

func isSourceError(err error) bool {
	_, ok := errors.AsType[sourceError](err)
	return ok
}
