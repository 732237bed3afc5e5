package challenge

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/internal/wire"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
	"github.com/holdfast-pdp/holdfast/pkg/hht"
)

// A Verifier checks answers about one version of one volume. That this version is
// the latest is for the caller to know.
type Verifier struct {
	// Progress, if set, is called as an answer is checked, with the counts so far.
	Progress func(*Report)
	// Suspect, if set, is called at an answer's first damage, failed proof or false part, before
	// any more of it is read. A prover that stalls then can't keep that from being recorded.
	Suspect func()

	head *volume.SignedHead
	keys volume.Keys
}

// NewVerifier checks that head is signed by the tenant, whose keys are given from the
// first on. A tenant that has never rotated its key has one.
func NewVerifier(head []byte, keys ...*bls.PublicKey) (*Verifier, error) {
	parsed, err := volume.ParseHead(head)
	if err == nil {
		err = parsed.Verify(keys...)
	}
	if err != nil {
		return nil, err
	}
	return &Verifier{head: parsed, keys: keys}, nil
}

// Verify reads the answer to c to its end. The error is nil only if all that c
// asks for is proved. It wraps one of this package's errors, or that of the
// reader. The report is never nil.
func (v *Verifier) Verify(c Challenge, answer io.Reader) (*Report, error) {
	report, err := v.read(c, answer, v.Progress)
	return report, report.conclude(err)
}

func (v *Verifier) read(c Challenge, answer io.Reader, progress func(*Report)) (*Report, error) {
	if progress == nil {
		progress = func(*Report) {}
	}
	w := &walk{head: v.head, progress: progress}
	in := &alarmedReader{Reader: answer, report: &w.report, suspect: v.Suspect}
	checker := &checker{in: bufio.NewReader(in), keys: v.keys}
	w.party = checker
	err := w.run(c)
	if err == nil {
		err = checker.end()
	}
	if w.report.hasFault() || errors.Is(err, ErrFalseAnswer) {
		in.raise()
	}
	return &w.report, err
}

// An alarmedReader calls suspect, once, before it reads on after a fault.
type alarmedReader struct {
	io.Reader
	report  *Report
	suspect func()
}

func (r *alarmedReader) Read(b []byte) (int, error) {
	if r.report.hasFault() {
		r.raise()
	}
	return r.Reader.Read(b)
}

func (r *alarmedReader) raise() {
	if r.suspect != nil {
		r.suspect()
		r.suspect = nil
	}
}

type checker struct {
	in   *bufio.Reader
	keys volume.Keys
}

func falseAnswer(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", ErrFalseAnswer, err)
}

// fill reads all of b. An answer that ends is cut short; one that can't be read
// says nothing about the prover.
func (c *checker) fill(b []byte) error {
	for len(b) > 0 {
		n, err := c.in.Read(b)
		b = b[n:]
		if err == io.EOF && len(b) == 0 { // a reader may give its last bytes with the end
			return nil
		}
		if err == io.EOF { // a wrapped EOF is a broken connection
			return falseAnswer(errors.New("it is cut short"))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *checker) read(limit int) ([]byte, error) {
	var length []byte
	for more := true; more && len(length) < 5; more = length[len(length)-1] >= 0x80 {
		length = append(length, 0)
		if err := c.fill(length[len(length)-1:]); err != nil {
			return nil, err
		}
	}
	r := wire.NewReader(length)
	part := make([]byte, r.Count(limit))
	if err := r.Close(); err != nil {
		return nil, falseAnswer(err)
	}
	return part, c.fill(part)
}

func (c *checker) end() error {
	_, err := c.in.ReadByte()
	switch err {
	case nil:
		return falseAnswer(errors.New("it goes on after its end"))
	case io.EOF:
		return nil
	}
	return err
}

func (c *checker) locate(names []string, shortcut bool) ([]location, error) {
	part, err := c.read(maxPartSize)
	if err != nil {
		return nil, err
	}
	r := wire.NewReader(part)
	locations := make([]location, len(names))
	for i := range locations {
		if locations[i] = readLocation(r); locations[i].kind == inHuffman && !shortcut {
			r.Fail("a full audit goes through the catalog")
		}
	}
	return locations, falseAnswer(r.Close())
}

func (c *checker) misplaced(name string) error {
	return falseAnswer(fmt.Errorf("%q is not where it says in the Huffman tree", name))
}

func (c *checker) tree(root bplusht.Root, want bplusht.Selector) (bplusht.Opening, error) {
	part, err := c.read(maxPartSize)
	if err != nil {
		return bplusht.Opening{}, err
	}
	opening, err := bplusht.Check(part, root, want)
	return opening, falseAnswer(err)
}

func (c *checker) huffman(root hht.Root, places []hht.Place) (hht.Opening, error) {
	part, err := c.read(maxPartSize)
	if err != nil {
		return hht.Opening{}, err
	}
	opening, err := hht.Check(part, root, places)
	return opening, falseAnswer(err)
}

func (c *checker) content(id bls.ID) (Reason, error) {
	switch part, err := c.read(bls.MaxBlockSize); {
	case err != nil:
		return "", err
	case len(part) == 0:
		return Lost, nil
	case bls.NewBlock(part).ID() != id:
		return FalseProof, nil
	}
	return "", nil
}

func (c *checker) blocks(epoch uint32, terms []bls.Term, z bls.Point) (lost []uint64, proved bool, _ error) {
	part, err := c.read(maxPartSize)
	if err != nil {
		return nil, false, err
	}
	r := wire.NewReader(part)
	lost = readList(r, len(terms))
	if !ascending(lost) || slices.ContainsFunc(lost, func(i uint64) bool { return i >= uint64(len(terms)) }) {
		r.Fail("the list of lost blocks is not one of this batch")
	}
	var proof bls.Proof
	if len(lost) < len(terms) {
		copy(proof[:], r.Take(len(proof)))
	}
	if err := r.Close(); err != nil {
		return nil, false, falseAnswer(err)
	}
	return lost, len(lost) == len(terms) || c.keys.Of(epoch).CheckProof(without(terms, lost), z, proof) == nil, nil
}
