package client_test

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// A chooser favours the edges of blocks.
type chooser struct{ *rand.Rand }

func (c chooser) upTo(limit int) int {
	switch n := c.IntN(limit + 1); c.IntN(5) {
	case 0:
		return min(limit, max(0, n/block*block+c.IntN(3)-1))
	case 1:
		return min(n, c.IntN(20))
	case 2:
		return max(n, limit-c.IntN(2))
	default:
		return n
	}
}

// edit makes a random edit of the stored file and of its plain copy.
func (c chooser) edit(a *agent, plain []byte) ([]byte, *client.EditResult, error) {
	ctx, data := a.t.Context(), random(byte(c.Int()), c.upTo([]int{3 * block, 3 * block, 100 * block}[c.IntN(3)]))
	if c.IntN(4) == 0 {
		clear(data[c.upTo(len(data)):])
	}
	grow := func(size int) []byte { return append(slices.Clone(plain), make([]byte, max(0, size-len(plain)))...) }
	switch at := c.upTo(len(plain)); c.IntN(6) {
	case 0:
		at = c.upTo(len(plain) + 4*block)
		result, err := a.WriteAt(ctx, "file", uint64(at), bytes.NewReader(data))
		if len(data) > 0 {
			plain = grow(at + len(data))
			copy(plain[at:], data)
		}
		return plain, result, err
	case 1:
		result, err := a.Insert(ctx, "file", uint64(at), bytes.NewReader(data))
		return slices.Concat(plain[:at], data, plain[at:]), result, err
	case 2:
		result, err := a.Append(ctx, "file", bytes.NewReader(data))
		return slices.Concat(plain, data), result, err
	case 3:
		size := c.upTo([]int{2 * block, len(plain) + 5*block, len(plain) + 5*block}[c.IntN(3)])
		result, err := a.Truncate(ctx, "file", uint64(size))
		return grow(size)[:size], result, err
	default:
		n := c.upTo(len(plain) - at)
		result, err := a.Cut(ctx, "file", uint64(at), uint64(n))
		return slices.Concat(plain[:at], plain[at+n:]), result, err
	}
}

func TestALongRunOfEditsAgainstAPlainCopy(t *testing.T) {
	f, choose := setUp(t), chooser{rand.New(rand.NewPCG(3, 0))}
	plain, versions := random(0, 300*block), map[uint64][]byte{}
	f.put("file", plain)
	small, large := 0, 0
	for step := range 400 {
		var result *client.EditResult
		var err error
		if plain, result, err = choose.edit(f.agent, plain); err != nil || result.Size != uint64(len(plain)) {
			t.Fatalf("step %d: %+v and %v, want %d bytes", step, result, err, len(plain))
		}
		f.requireContent("file", 0, plain)
		from := choose.upTo(len(plain))
		n := 1 + choose.upTo(3*block)
		if got, err := f.read("file", client.GetOptions{Offset: uint64(from), Length: uint64(n)}); err != nil || !bytes.Equal(got, plain[from:min(len(plain), from+n)]) {
			t.Fatalf("step %d: %d bytes from %d: %v", step, n, from, err)
		}
		if step%5 == 0 {
			audit := f.requireVerdict(client.Intact, full)
			if (audit.SmallFiles == 1) != (len(plain) > 0 && len(plain) <= block) {
				t.Fatalf("step %d: %d bytes are %+v", step, len(plain), audit)
			}
			small, large = small+int(audit.SmallFiles), large+min(1, int(audit.Blocks))
			versions[result.Version] = plain
		}
		if step%50 == 0 { // a put must keep the boundaries that the edits have made
			if again := f.put("file", plain); again.BytesSent > 3*block {
				t.Fatalf("step %d: the same content sent %d bytes", step, again.BytesSent)
			}
		}
	}
	for version, want := range versions {
		f.requireContent("file", version, want)
	}
	if small == 0 || large == 0 {
		t.Errorf("the file was small in %d audits and large in %d", small, large)
	}
}

func TestAnEditCostsWhatItTouches(t *testing.T) {
	f := setUp(t)
	const blocks = 1000
	f.put("file", random(1, blocks*block))
	one := func() *bytes.Reader { return bytes.NewReader(random(2, block)) }
	for i, result := range []*client.EditResult{
		Must(f.WriteAt(t.Context(), "file", 500*block+7, one())),
		Must(f.Insert(t.Context(), "file", 300*block+7, one())),
		Must(f.Append(t.Context(), "file", one())),
		Must(f.Cut(t.Context(), "file", 7, 900*block)),
		Must(f.Truncate(t.Context(), "file", 1<<45)),
		Must(f.WriteAt(t.Context(), "file", 1<<44+7, one())),
	} {
		if result.BytesSent > 3*block {
			t.Errorf("edit %d sent %d bytes", i, result.BytesSent)
		}
	}
}

func TestSmallEditsLeaveNoCrumbs(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 4*block))
	for range 50 {
		Must(f.Insert(t.Context(), "file", 2*block, bytes.NewReader([]byte("x"))))
		Must(f.Append(t.Context(), "file", bytes.NewReader([]byte("x"))))
	}
	if blocks := f.requireVerdict(client.Intact, full).Blocks; blocks > 7 {
		t.Errorf("the file has %d blocks", blocks)
	}
}

func TestEditsThatAreRefused(t *testing.T) {
	f := setUp(t)
	f.put("d/file", []byte("12345"))
	failure := func(_ *client.EditResult, err error) error { return err }
	_, errRange := f.read("d/file", client.GetOptions{Offset: 6})
	_, errFolder := f.Get(t.Context(), "d", t.TempDir(), client.GetOptions{Length: 1})
	for i, err := range []error{
		errRange, errFolder,
		failure(f.Insert(t.Context(), "d/file", 6, bytes.NewReader([]byte("x")))),
		failure(f.Cut(t.Context(), "d/file", 3, 3)),
		failure(f.Cut(t.Context(), "d/file", 3, 1<<64-1)),
		failure(f.Truncate(t.Context(), "d/file", 1<<64-1)),
		failure(f.WriteAt(t.Context(), "d/file", 1<<64-1, bytes.NewReader([]byte("xx")))),
		failure(f.Truncate(t.Context(), "d", 0)),
		failure(f.Append(t.Context(), "missing", bytes.NewReader(nil))),
	} {
		if err == nil || errors.Is(err, client.ErrDamaged) {
			t.Errorf("case %d: got %v", i, err)
		}
	}
	if result := Must(f.Truncate(t.Context(), "d/file", 5)); result.Version != 1 {
		t.Errorf("an edit that changes nothing made version %d", result.Version)
	}
}

// Each append must land once, whole, whichever version it is committed on.
func TestAppendsOfSeveralAgents(t *testing.T) {
	f := setUp(t)
	const writers, appends, size = 3, 6, 2*block + 100
	f.put("log", nil)
	var running sync.WaitGroup
	for w := range writers {
		a := f.newAgent(t)
		running.Go(func() {
			for i := range appends {
				if _, err := a.Append(t.Context(), "log", bytes.NewReader(random(byte(w*appends+i), size))); err != nil {
					t.Error(err)
				}
			}
		})
	}
	running.Wait()
	got := slices.Collect(slices.Chunk(Must(f.read("log", client.GetOptions{})), size))
	for i := range writers * appends {
		if len(got) != writers*appends || !slices.ContainsFunc(got, func(b []byte) bool { return bytes.Equal(b, random(byte(i), size)) }) {
			t.Fatalf("append %d is not among the %d", i, len(got))
		}
	}
}
