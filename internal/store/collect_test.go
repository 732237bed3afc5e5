package store

import (
	"context"
	"errors"
	"os"
	"testing"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/internal/volume/volumetest"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

var key = bls.NewSecretKey([32]byte{1})

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A fixture is a stored volume, and the tenant's side of it.
type fixture struct {
	Volume
	tenant *volumetest.Volume
	dir    string
	sent   int // nodes
}

func setUp(t *testing.T) *fixture {
	f := &fixture{tenant: volumetest.New(key, "acme", "v"), dir: t.TempDir()}
	must(0, Create(f.dir))
	f.Volume = must(Open(f.dir, Options{})).Volume(volume.ID{Tenant: "acme", Volume: "v"})
	t.Cleanup(func() { must(0, f.store.Close()) })
	return f
}

func (f *fixture) write(name string) []Written {
	var blocks []Block
	for _, id := range f.tenant.IDs[name] {
		blocks = append(blocks, Block{Block: bls.NewBlock(f.tenant.Blocks[id]), Tag: f.tenant.Tags[id]})
	}
	return must(f.Write(blocks))
}

// commit adds blocks and the new nodes, and commits the tenant's next version.
func (f *fixture) commit(blocks []Written) error {
	var nodes []*volume.Node
	for _, hash := range f.tenant.Commit().Order[f.sent:] {
		nodes = append(nodes, must(volume.ParseNode(f.tenant.Nodes[hash])))
	}
	f.sent = len(f.tenant.Order)
	if err := f.Add(blocks, nodes); err != nil {
		return err
	}
	return f.Commit(f.tenant.Head.Previous, f.tenant.Head)
}

// withGarbage stores a file, and removes it for good.
func withGarbage(t *testing.T) (*fixture, volume.Entry) {
	f := setUp(t)
	f.tenant.Large("old", 600)
	must(0, f.commit(f.write("old")))
	old := must(volume.OpenIndex(f.tenant, &f.tenant.Head.Head).Lookup("old"))
	f.tenant.Remove("old").Forget()
	must(0, f.commit(nil))
	time.Sleep(2 * time.Millisecond) // the resolution of a block's age
	return f, *old
}

func (f *fixture) requireSound(t *testing.T) {
	t.Helper()
	check := &Check{Keys: volume.Keys{key.Public()}, Powers: []*bls.Powers{must(f.tenant.Powers(1))}, Problem: func(err error) { t.Error(err) }}
	must(0, check.Run(t.Context(), f.Volume))
}

// A meddler runs something at the nth time that a collection looks whether to stop.
type meddler struct {
	context.Context
	n   int
	run func() error
}

func (m *meddler) Err() error {
	if m.n--; m.n == 0 {
		return m.run()
	}
	return nil
}

// Wherever a collection is when a writer, with no hold, refers to garbage again, the
// writer is either refused or gets all of it. And wherever it stops, the store is sound.
func TestEveryMomentOfACollection(t *testing.T) {
	accepted, refused := 0, 0
	for n, more := 1, true; more; n++ {
		f, old := withGarbage(t)
		ctx := &meddler{t.Context(), n, func() error {
			if err := f.commitEntry(old); err == nil {
				accepted++
			} else if refused++; !errors.Is(err, ErrIncomplete) {
				t.Errorf("moment %d: %v", n, err)
			}
			return nil
		}}
		must(f.Collect(ctx))
		f.requireSound(t)
		more = ctx.n <= 0

		f, _ = withGarbage(t)
		_, _ = f.Collect(&meddler{t.Context(), n, func() error { return context.Canceled }})
		f.requireSound(t)
	}
	if accepted == 0 || refused == 0 {
		t.Errorf("%d writers were accepted and %d refused", accepted, refused)
	}
}

func (f *fixture) commitEntry(e volume.Entry) error {
	f.tenant.Entry(e)
	return f.commit(nil)
}

func TestBlocksThatAreWrittenButNotAdded(t *testing.T) {
	f, _ := withGarbage(t)
	f.tenant.Large("new", 5)
	written := f.write("new")
	must(f.Collect(t.Context()))
	must(0, f.commit(written))
	f.requireSound(t)

	f.tenant.Large("abandoned", 5)
	f.Abandon(f.write("abandoned"))
	must(f.Collect(t.Context()))
	if sizes := must(f.store.payloads.sizes()); len(sizes) != 1 || sizes[2] != 5*volumetest.BlockSize {
		t.Errorf("the segments hold %v", sizes)
	}
}

func TestTheGraceSparesYoungBlocks(t *testing.T) {
	f, _ := withGarbage(t)
	for _, c := range []struct {
		grace time.Duration
		want  uint64
	}{{time.Hour, 0}, {0, 600}} {
		if deleted := must(f.store.Collect(t.Context(), c.grace)); deleted.Blocks != c.want {
			t.Errorf("a grace of %v deletes %+v", c.grace, deleted)
		}
	}
	if files := must(os.ReadDir(f.dir + "/segments")); len(files) > 0 {
		t.Errorf("%v are left", files)
	}
}

func TestRecoverMustGiveUpWhatIsNotThere(t *testing.T) {
	f := setUp(t)
	must(0, f.commit(nil))
	first := f.tenant.Head
	lost := f.tenant.Small("never sent").Commit().Head
	next := lost.Next(time.Now(), volume.Change{Op: volume.OpRecover})
	next.Catalog, next.Small = first.Catalog, first.Small
	if err := f.Commit(first.Hash, lost, must(next.Sign(key))); !errors.Is(err, ErrIncomplete) {
		t.Errorf("a chain that keeps the lost version: %v", err)
	}
	next.Kept.Lose(volume.Versions{First: 2, Last: 2})
	chain := []*volume.SignedHead{lost, must(next.Sign(key))}
	if err := f.Commit(lost.Hash, chain...); !errors.Is(err, ErrConflict) {
		t.Errorf("in place of another head: %v", err)
	}
	must(0, f.Commit(first.Hash, chain...))
	f.requireSound(t)
}
