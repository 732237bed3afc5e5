package memfile

import (
	"io"
	"testing/iotest"
)

// Readers wrap a reader in each of the awkward ways that io.Reader allows.
var Readers = map[string]func(io.Reader) io.Reader{
	"the end with the last bytes": endingEarly,
	"one byte at a time":          iotest.OneByteReader,
	"one byte with the end":       func(r io.Reader) io.Reader { return iotest.DataErrReader(iotest.OneByteReader(r)) },
	"half of what is asked":       iotest.HalfReader,
	"nothing every other time":    func(r io.Reader) io.Reader { return &hesitant{r: r} },
}

// endingEarly is iotest.DataErrReader, but fills a buffer of any size.
func endingEarly(r io.Reader) io.Reader {
	data, err := io.ReadAll(r)
	if err == nil {
		err = io.EOF
	}
	return &early{data, err}
}

type early struct {
	data []byte
	end  error
}

func (e *early) Read(b []byte) (int, error) {
	n := copy(b, e.data)
	e.data = e.data[n:]
	if len(e.data) == 0 {
		return n, e.end
	}
	return n, nil
}

type hesitant struct {
	r      io.Reader
	paused bool
}

func (h *hesitant) Read(b []byte) (int, error) {
	h.paused = !h.paused
	if h.paused {
		return 0, nil
	}
	return h.r.Read(b)
}

// An EarlyEnd is a File whose ReadAt returns io.EOF with its last bytes, as io.ReaderAt allows.
type EarlyEnd struct{ File }

// ReadAt implements io.ReaderAt.
func (f *EarlyEnd) ReadAt(b []byte, offset int64) (int, error) {
	n, err := f.File.ReadAt(b, offset)
	if err == nil && offset+int64(n) == int64(len(f.Bytes)) {
		err = io.EOF
	}
	return n, err
}
