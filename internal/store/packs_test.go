package store

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/s3"
	"github.com/holdfast-pdp/holdfast/internal/s3/s3test"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/internal/volume/volumetest"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

// A bucketFixture has the file "a", in one pack.
type bucketFixture struct {
	*fixture
	front  *s3test.Front
	bucket Bucket
}

func withBucket(t *testing.T) *bucketFixture {
	t.Parallel()
	f := &bucketFixture{fixture: &fixture{tenant: volumetest.New(key, "acme", "v"), dir: t.TempDir()}, front: s3test.Start(t)}
	f.bucket = f.at("")
	must(0, Create(f.dir))
	f.reopen()
	t.Cleanup(func() { must(0, f.store.Close()) })
	f.put("a", 20)
	return f
}

// at returns the fixture's bucket, or one with a longer prefix.
func (f *bucketFixture) at(suffix string) Bucket {
	config := f.front.Config(f.front.URL)
	config.Location.Prefix += suffix
	return must(s3.New(config))
}

func (f *bucketFixture) reopen() {
	f.Volume = must(Open(f.dir, Options{Bucket: f.bucket})).Volume(volume.ID{Tenant: "acme", Volume: "v"})
}

func (f *bucketFixture) put(name string, blocks int) {
	f.tenant.Large(name, blocks)
	must(0, f.commit(f.write(name)))
}

func (f *bucketFixture) copyFolder(t *testing.T) string {
	dir := filepath.Join(t.TempDir(), "copy")
	must(0, os.CopyFS(dir, os.DirFS(f.dir)))
	return dir
}

func (f *bucketFixture) packs() []uint64 {
	return slices.Sorted(maps.Keys(must(f.store.payloads.sizes())))
}

// lost reads a file in each way that there is, and returns how many blocks are gone.
func (f *bucketFixture) lost(t *testing.T, name string) (lost int, _ error) {
	t.Helper()
	ids := f.tenant.IDs[name]
	var counts [4]atomic.Int32
	note := func(way, i int, data []byte) {
		if len(data) == 0 {
			counts[way].Add(1)
		} else if !bytes.Equal(data, f.tenant.Blocks[ids[i]]) {
			t.Errorf("way %d gives other bytes for block %d", way, i)
		}
	}
	var errs [4]error
	errs[0] = f.Blocks(t.Context(), ids, func(i int, data []byte, _ bls.Tag) { note(0, i, data) })
	errs[1] = f.ClaimBlocks(t.Context(), ids, func(i int, data []byte, _ bls.Tag) { note(1, i, data) })
	i := 0
	for data, err := range f.Stream(t.Context(), ids) {
		if errs[2] = err; err == nil {
			note(2, i, data)
		}
		i++
	}
	errs[3] = f.store.Scrub(t.Context(), ScrubPosition{}, func(_ ScrubPosition, _ int, damage error) {
		if damage != nil {
			counts[3].Add(1)
		}
	})
	for way := range counts {
		if counts[way].Load() != counts[0].Load() || (errs[way] == nil) != (errs[0] == nil) {
			t.Errorf("way %d loses %d blocks with %v, and way 0 %d with %v", way, counts[way].Load(), errs[way], counts[0].Load(), errs[0])
		}
	}
	return int(counts[0].Load()), errs[0]
}

func requireRefusal(t *testing.T, dir string, options Options, want string) {
	t.Helper()
	s, err := Open(dir, options)
	if err == nil {
		must(0, s.Close())
	}
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("want a refusal with %q, got %v", want, err)
	}
}

func TestS3AShortOrMissingPackIsLoss(t *testing.T) {
	f := withBucket(t)
	name, whole := packName(f.packs()[0]), make([]byte, 20*volumetest.BlockSize)
	must(f.bucket.ReadAt(t.Context(), name, 0, whole))
	for size, want := range map[int]int{len(whole): 0, len(whole) - 1: 1, 5 * volumetest.BlockSize: 15, 0: 20} {
		must(0, f.bucket.Put(t.Context(), name, whole[:size]))
		if lost, err := f.lost(t, "a"); lost != want || err != nil {
			t.Errorf("a pack of %d bytes loses %d blocks, %v", size, lost, err)
		}
	}
	must(0, f.bucket.Delete(t.Context(), name))
	if lost, err := f.lost(t, "a"); lost != 20 || err != nil {
		t.Errorf("no pack loses %d blocks, %v", lost, err)
	}
}

func TestS3AnOutageIsNoLoss(t *testing.T) {
	f := withBucket(t)
	for name, fault := range map[string]s3test.Fault{
		"throttling": s3test.Refusal(503, "SlowDown"), "revoked keys": s3test.Refusal(403, "AccessDenied"),
		"no bucket": s3test.Refusal(404, "NoSuchBucket"), "an empty bucket of the same name": s3test.Refusal(404, "NoSuchKey"),
		"a web server with one page for every path": func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
			http.ServeContent(w, r, "", time.Now(), bytes.NewReader(make([]byte, 1<<20)))
		},
	} {
		f.front.Fail(fault)
		if lost, err := f.lost(t, "a"); lost != 0 || !errors.Is(err, transport.ErrUnreachable) {
			t.Errorf("%s loses %d blocks, %v", name, lost, err)
		}
		check := &Check{Problem: func(err error) { t.Errorf("%s: %v", name, err) }}
		if err := check.Run(t.Context(), f.Volume); !errors.Is(err, transport.ErrUnreachable) {
			t.Errorf("%s: the check ends with %v", name, err)
		}
	}
	// The store comes back between the read of a pack and that of the marker.
	var back atomic.Bool
	f.front.Fail(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if back.Swap(true) {
			store.ServeHTTP(w, r)
		} else {
			s3test.Refuse(w, 404, "NoSuchKey")
		}
	})
	if lost, err := f.lost(t, "a"); lost != 0 || err != nil {
		t.Errorf("a moment of emptiness loses %d blocks, %v", lost, err)
	}
}

func TestStretches(t *testing.T) {
	const half = maxStretch / 2
	var locations []location
	for _, at := range [][3]uint64{{2, 0, 10}, {1, 10, 10}, {1, 0, 10}, {1, 10, 10}, {1, 20 + maxGap, 5}, {1, 26 + 2*maxGap, 5}, {3, 0, half}, {3, half, half}, {3, 2 * half, 1}} {
		locations = append(locations, placeInPack(at[0], at[1], make([]byte, at[2])))
	}
	got := stretches(locations)
	want := [][4]uint64{{1, 0, 25 + maxGap, 4}, {1, 26 + 2*maxGap, 31 + 2*maxGap, 1}, {2, 0, 10, 1}, {3, 0, maxStretch, 2}, {3, maxStretch, maxStretch + 1, 1}}
	if !slices.EqualFunc(got, want, func(s stretch, w [4]uint64) bool { return w == [4]uint64{s.pack, s.from, s.to, uint64(len(s.blocks))} }) {
		t.Errorf("got %v", got)
	}
}

func TestS3ABatchReadsPacksAtOnce(t *testing.T) {
	f := withBucket(t)
	var ids []bls.ID
	for i := range 2 * readsPerBatch {
		name := string(rune('A' + i))
		f.put(name, 3)
		ids = append(ids, f.tenant.IDs[name]...)
	}
	// No read is answered until a full share of them has arrived.
	var arrived atomic.Int32
	all := make(chan struct{})
	f.front.Fail(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if arrived.Add(1) == readsPerBatch {
			close(all)
		}
		select {
		case <-all:
			store.ServeHTTP(w, r)
		case <-r.Context().Done():
		}
	})
	var read atomic.Int32
	must(0, f.Blocks(t.Context(), ids, func(_ int, data []byte, _ bls.Tag) { read.Add(int32(len(data))) }))
	if arrived.Load() != 2*readsPerBatch || int(read.Load()) != len(ids)*volumetest.BlockSize {
		t.Errorf("%d requests read %d bytes", arrived.Load(), read.Load())
	}
}

// withWaste leaves the file "kept" in a pack that is half garbage.
func (f *bucketFixture) withWaste() {
	f.tenant.Large("kept", 300).Large("dropped", 300)
	f.tenant.IDs["both"] = slices.Concat(f.tenant.IDs["kept"], f.tenant.IDs["dropped"])
	must(0, f.commit(f.write("both")))
	f.tenant.Remove("dropped").Forget()
	must(0, f.commit(nil))
	time.Sleep(2 * time.Millisecond) // the resolution of a block's age
}

func TestS3AReadFollowsAMove(t *testing.T) {
	f := withBucket(t)
	f.withWaste()
	var begun atomic.Bool
	f.front.Fail(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if !begun.Swap(true) {
			must(f.Collect(context.Background()))
		}
		store.ServeHTTP(w, r)
	})
	if lost, err := f.lost(t, "kept"); lost != 0 || err != nil || f.front.Traffic().Requests["DELETE"] != 1 {
		t.Errorf("%d blocks are lost, %v; or nothing has moved", lost, err)
	}
}

// Each request of a collection fails in turn, before or after the store has acted on it.
func TestS3EveryRequestOfACollection(t *testing.T) {
	for _, lands := range []bool{false, true} {
		for n := range int32(7) {
			t.Run("", func(t *testing.T) {
				f := withBucket(t)
				f.withWaste()
				must(0, f.bucket.Put(t.Context(), packsFolder+"notes.txt", []byte("not ours")))
				var calls atomic.Int32
				f.front.Fail(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
					if calls.Add(1) != n+1 {
						store.ServeHTTP(w, r)
						return
					} else if lands {
						store.ServeHTTP(httptest.NewRecorder(), r)
					}
					s3test.Refuse(w, 500, "InternalError")
				})
				if _, err := f.Collect(t.Context()); errors.Is(err, transport.ErrUnreachable) != (n < 6) {
					t.Errorf("with request %d of 6 failing: %v", n+1, err)
				}
				f.front.Fail(nil)
				f.requireSound(t)
				must(f.Collect(t.Context()))
				f.requireSound(t)
				var sizes []int64
				must(0, f.bucket.List(t.Context(), packsFolder, "", func(_ string, size int64) { sizes = append(sizes, size) }))
				if !slices.Equal(sizes, []int64{20 * volumetest.BlockSize, 300 * volumetest.BlockSize, 8}) {
					t.Errorf("the objects have %v bytes", sizes)
				}
			})
		}
	}
}

func TestS3AMoveTakesNoWrongBytes(t *testing.T) {
	f := withBucket(t)
	f.withWaste()
	f.front.Fail(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if r.Method == http.MethodGet && strings.Contains(r.URL.Path, packsFolder) {
			http.ServeContent(w, r, "", time.Now(), bytes.NewReader(make([]byte, 8<<20)))
		} else {
			store.ServeHTTP(w, r)
		}
	})
	if _, err := f.Collect(t.Context()); err == nil || !strings.Contains(err.Error(), "so it stays") {
		t.Errorf("the collection ends with %v", err)
	}
	f.front.Fail(nil)
	f.requireSound(t)
}

func TestS3APackOnItsWayIsSpared(t *testing.T) {
	f := withBucket(t)
	f.tenant.Large("new", 5)
	written := f.write("new")
	must(f.Collect(t.Context()))
	must(0, f.commit(written))
	f.requireSound(t)
}

func TestS3AStoreOpensOnlyWithItsBucket(t *testing.T) {
	f := withBucket(t)
	own, fresh, disk := f.copyFolder(t), t.TempDir(), setUp(t)
	must(0, Create(fresh))
	disk.tenant.Large("a", 1)
	must(0, disk.commit(disk.write("a")))
	onDisk := (&bucketFixture{fixture: disk}).copyFolder(t)
	for _, readOnly := range []bool{false, true} {
		requireRefusal(t, own, Options{ReadOnly: readOnly}, "keeps its blocks in "+f.bucket.String())
		requireRefusal(t, own, Options{ReadOnly: readOnly, Bucket: f.at("2")}, "correct --blocks")
		requireRefusal(t, onDisk, Options{ReadOnly: readOnly, Bucket: f.at("2")}, "on its own disk")
	}
	for _, adopt := range []bool{false, true} {
		requireRefusal(t, fresh, Options{Bucket: f.bucket, Adopt: adopt}, "belongs to the server at")
	}
	must(0, f.bucket.Delete(t.Context(), markerName))
	requireRefusal(t, fresh, Options{Bucket: f.bucket, Adopt: true}, "already holds a server's blocks")
	requireRefusal(t, own, Options{Bucket: f.bucket}, "has no readable "+markerName)
	must(0, f.bucket.Put(t.Context(), markerName, []byte(`{"format": 2}`)))
	requireRefusal(t, own, Options{Bucket: f.bucket, Adopt: true}, "use a newer one")

	must(0, f.bucket.Put(t.Context(), markerName, []byte("spoiled")))
	must(0, must(Open(own, Options{Bucket: f.bucket, Adopt: true})).Close())
	must(0, must(Open(own, Options{Bucket: f.bucket})).Close())
	must(0, must(Open(fresh, Options{Bucket: f.at("2")})).Close())
}

func TestS3AnOlderCopyOfTheFolder(t *testing.T) {
	f := withBucket(t)
	beforeWrite := f.copyFolder(t)
	f.put("b", 2)
	requireRefusal(t, beforeWrite, Options{Bucket: f.bucket}, "is an older copy")
	requireRefusal(t, beforeWrite, Options{Bucket: f.bucket, ReadOnly: true}, "is an older copy")
	beforeRestart := f.copyFolder(t)
	must(0, f.store.Close())
	f.reopen()
	requireRefusal(t, beforeRestart, Options{Bucket: f.bucket}, "is an older copy")

	// Once a copy has taken over, the server that still runs can neither write nor delete.
	f.withWaste()
	must(0, must(Open(beforeWrite, Options{Bucket: f.bucket, Adopt: true})).Close())
	before := f.packs()
	_, errWrite := f.Write([]Block{{Block: bls.NewBlock([]byte("more"))}})
	_, errCollect := f.Collect(t.Context())
	for _, err := range []error{errWrite, errCollect} {
		if !errors.Is(err, transport.ErrUnreachable) || !strings.Contains(err.Error(), "taken over") {
			t.Errorf("got %v", err)
		}
	}
	if after := f.packs(); !slices.Equal(after[:len(before)], before) {
		t.Errorf("the packs were %x, and are %x", before, after)
	}
	must(0, must(Open(beforeWrite, Options{Bucket: f.bucket})).Close())
}

func TestS3AStartThatFailsAtTheMarker(t *testing.T) {
	f := withBucket(t)
	refusePuts := func(lands bool, status int, code string) {
		f.front.Fail(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
			if r.Method != http.MethodPut {
				store.ServeHTTP(w, r)
				return
			} else if lands {
				store.ServeHTTP(httptest.NewRecorder(), r)
			}
			s3test.Refuse(w, status, code)
		})
	}
	f.tenant.Remove("a").Forget()
	must(0, errors.Join(f.commit(nil), f.store.Close()))
	for _, lands := range []bool{false, false, true, true, false} {
		refusePuts(lands, 500, "InternalError")
		requireRefusal(t, f.dir, Options{Bucket: f.bucket}, "InternalError")
	}

	refusePuts(false, 403, "QuotaExceeded")
	f.reopen()
	if _, err := f.Write([]Block{{Block: bls.NewBlock([]byte("more"))}}); !errors.Is(err, ErrFull) {
		t.Errorf("a write to a full bucket: %v", err)
	}
	if must(f.Collect(t.Context())); len(f.packs()) > 0 {
		t.Error("a full bucket was not emptied")
	}
}
