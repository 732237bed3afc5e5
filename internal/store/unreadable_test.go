package store

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/s3"
	"github.com/holdfast-pdp/holdfast/internal/s3/s3test"
	"github.com/holdfast-pdp/holdfast/internal/s3/unreadable"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

// A hasty bucket has a window that suits a test.
type hasty struct{ Bucket }

func (h hasty) Policy() unreadable.Policy {
	policy := h.Bucket.Policy()
	policy.Window = 40 * time.Millisecond
	return policy
}

// withPacks has the files "a" to "e" in a pack each, in that order. "e" has four shards of eight blocks.
func withPacks(t *testing.T) *bucketFixture {
	f := withBucket(t)
	config := f.front.Config(f.front.URL)
	config.RetryFor = time.Millisecond
	f.bucket = hasty{must(s3.New(config))}
	must(0, f.store.Close())
	f.reopen()
	for _, name := range []string{"b", "c", "d"} {
		f.put(name, 3)
	}
	random := rand.NewChaCha8([32]byte{})
	for range 32 {
		data := make([]byte, s3test.ShardSize/8)
		must(random.Read(data))
		id := bls.NewBlock(data).ID()
		f.tenant.Blocks[id] = data
		f.tenant.IDs["e"] = append(f.tenant.IDs["e"], id)
	}
	must(0, f.Add(f.write("e"), nil))
	return f
}

func (f *bucketFixture) packOf(name string) string { return packName(f.packs()[name[0]-'a']) }

// failing sends the requests for the packs of some files to fault.
func (f *bucketFixture) failing(fault s3test.Fault, files ...string) s3test.Fault {
	var packs []string
	for _, name := range files {
		packs = append(packs, path.Base(f.packOf(name)))
	}
	return func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if slices.Contains(packs, path.Base(r.URL.Path)) {
			fault(w, r, store)
			return
		}
		store.ServeHTTP(w, r)
	}
}

// missing returns how many blocks of a file a batch calls lost.
func (f *bucketFixture) missing(ctx context.Context, name string) (int, error) {
	var lost atomic.Int32
	err := f.Blocks(ctx, f.tenant.IDs[name], func(_ int, data []byte, _ bls.Tag) {
		if len(data) == 0 {
			lost.Add(1)
		}
	})
	return int(lost.Load()), err
}

var internalError = s3test.Refusal(http.StatusInternalServerError, "InternalError")

func hangUp(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) }

// cutAfter breaks off each body that is longer than n bytes.
func cutAfter(n int) s3test.Fault {
	return func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		answer := httptest.NewRecorder()
		store.ServeHTTP(answer, r)
		for name, values := range answer.Header() {
			w.Header()[name] = values
		}
		w.WriteHeader(answer.Code)
		if answer.Code == http.StatusPartialContent {
			answer.Body.Truncate(min(n, answer.Body.Len()))
		}
		_, _ = w.Write(answer.Body.Bytes()) // the client may have gone
	}
}

// when sends a request to fault if its number, from zero, is chosen.
func when(chosen func(n int) bool, fault s3test.Fault) s3test.Fault {
	var mu sync.Mutex
	requests := 0
	return func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		mu.Lock()
		fails := chosen(requests)
		requests++
		mu.Unlock()
		if fails {
			fault(w, r, store)
			return
		}
		store.ServeHTTP(w, r)
	}
}

func TestARottenShardCostsOnlyItsBlocks(t *testing.T) {
	f := withPacks(t)
	f.front.RotData(t, f.packOf("e"), s3test.ShardSize+5)
	if lost, err := f.lost(t, "e"); lost != 8 || err != nil {
		t.Errorf("%d blocks are lost, %v", lost, err)
	}
}

func TestAnObjectThatStaysUnreadableIsLoss(t *testing.T) {
	for name, fault := range map[string]s3test.Fault{
		"500": internalError, "MinIO's 503": s3test.Refusal(503, "SlowDownRead"), "a hang-up": hangUp, "a cut": cutAfter(0),
	} {
		t.Run(name, func(t *testing.T) {
			f := withPacks(t)
			f.front.Fail(f.failing(fault, "a"))
			if lost, err := f.lost(t, "a"); lost != 20 || err != nil {
				t.Errorf("%d blocks are lost, %v", lost, err)
			}
			f.front.Fail(nil)
			if lost, err := f.lost(t, "a"); lost != 0 || err != nil {
				t.Errorf("once it can be read, %d blocks are lost, %v", lost, err)
			}
			// The earlier loss must not make a hiccup count.
			f.front.Fail(f.failing(when(func(n int) bool { return n < 45 }, fault), "a"))
			if lost, err := f.missing(t.Context(), "a"); lost != 0 {
				t.Errorf("a hiccup loses %d blocks, %v", lost, err)
			}
		})
	}
}

func TestAStallAmongTheFailuresDoesNotPutOffTheVerdict(t *testing.T) {
	// The first stalls when the blocks are read one by one, the second in the examination.
	for _, nth := range []int32{5, 60} {
		t.Run("", func(t *testing.T) {
			f := withPacks(t)
			f.front.RotData(t, f.packOf("a"), 0)
			var requests atomic.Int32
			f.front.Fail(f.failing(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
				if requests.Add(1) == nth {
					<-r.Context().Done()
					return
				}
				store.ServeHTTP(w, r)
			}, "a"))
			if lost, err := f.missing(t.Context(), "a"); lost != 20 || err != nil || requests.Load() < nth {
				t.Errorf("after %d requests, %d blocks are lost, %v", requests.Load(), lost, err)
			}
		})
	}
}

func TestNoKindOfOutageIsLoss(t *testing.T) {
	f := withPacks(t)
	under := func(folder string, fault s3test.Fault) s3test.Fault {
		return func(w http.ResponseWriter, r *http.Request, store http.Handler) {
			if strings.Contains(r.URL.Path, folder) {
				fault(w, r, store)
				return
			}
			store.ServeHTTP(w, r)
		}
	}
	slowly := func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		time.Sleep(2100 * time.Millisecond)
		internalError(w, r, store)
	}
	for name, fault := range map[string]s3test.Fault{
		"all is refused":           internalError,
		"all is cut":               cutAfter(0),
		"all hangs up":             hangUp,
		"all packs are refused":    under(packsFolder, internalError),
		"all packs are cut":        under(packsFolder, cutAfter(0)),
		"two packs are refused":    f.failing(internalError, "b", "e"),
		"most packs are cut":       f.failing(cutAfter(0), "b", "c", "e"),
		"long answers are cut":     cutAfter(10_000),
		"one pack is throttled":    f.failing(s3test.Refusal(503, "SlowDown"), "e"),
		"one pack is forbidden":    f.failing(s3test.Refusal(403, "AccessDenied"), "e"),
		"a gateway times out":      f.failing(s3test.Refusal(504, "GatewayTimeout"), "e"),
		"one machine is waited on": f.failing(slowly, "e"),
	} {
		f.front.Fail(fault)
		if lost, err := f.missing(t.Context(), "e"); lost != 0 || !errors.Is(err, transport.ErrUnreachable) {
			t.Errorf("%s: %d blocks are lost, %v", name, lost, err)
		}
	}
}

// One block is read, so that a pattern of requests has its best chance to hit only that one.
func TestAFlappingStoreLosesNothing(t *testing.T) {
	f := withPacks(t)
	f.tenant.IDs["one"] = f.tenant.IDs["a"][:1]
	require := func(pattern string, a, b int, chosen func(n int) bool) {
		f.front.Fail(when(chosen, internalError))
		if lost, err := f.missing(t.Context(), "one"); lost != 0 {
			t.Errorf("%s %d, %d: the block is lost, %v", pattern, a, b, err)
		}
	}
	for period := 2; period <= 7; period++ {
		// Each bit says whether a request of the period fails. The first one does.
		for bits := 1; bits < 1<<period; bits += 2 {
			require("period and bits", period, bits, func(n int) bool { return bits>>(n%period)&1 == 1 })
		}
	}
	random := rand.New(rand.NewPCG(1, 2))
	for percent := 10; percent < 100; percent += 2 {
		require("percent", percent, 0, func(n int) bool { return n == 0 || random.IntN(100) < percent })
	}
}

// The outage has one pack for some requests, and from then on all, or nothing.
func TestAnOutageMaySpreadOrEndAtAnyRequest(t *testing.T) {
	const rereads = 3 // that one block gets before it is examined
	for _, spreads := range []bool{false, true} {
		for n := 1; n < rereads+15; n++ {
			t.Run("", func(t *testing.T) {
				f := withBucket(t)
				f.bucket = hasty{f.bucket}
				must(0, f.store.Close())
				f.reopen()
				f.tenant.IDs["one"] = f.tenant.IDs["a"][:1]
				var failures atomic.Int32
				count := func(w http.ResponseWriter, r *http.Request, store http.Handler) {
					failures.Add(1)
					internalError(w, r, store)
				}
				atFirst := f.failing(count, "a")
				f.front.Fail(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
					switch {
					case int(failures.Load()) < n:
						atFirst(w, r, store)
					case spreads:
						internalError(w, r, store)
					default:
						store.ServeHTTP(w, r)
					}
				})
				if lost, err := f.missing(t.Context(), "one"); lost != 0 {
					t.Errorf("spreads %v after %d failures: the block is lost, %v", spreads, n, err)
				}
			})
		}
	}
}

func TestACallerWhoLeavesGetsItsVerdictNextTime(t *testing.T) {
	f := withPacks(t)
	f.tenant.IDs["one"] = f.tenant.IDs["a"][:1]
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	// The survey is the first to ask for another pack.
	f.front.RotData(t, f.packOf("a"), 0)
	f.front.Fail(f.failing(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		cancel()
		store.ServeHTTP(w, r)
	}, "b"))
	if lost, err := f.missing(ctx, "one"); lost != 0 || err == nil {
		t.Fatalf("%d blocks are lost, %v", lost, err)
	}
	// Each later caller leaves as soon as an examination begins anew.
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(100 * time.Millisecond) {
		again, leave := context.WithCancel(t.Context())
		f.front.Fail(f.failing(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
			leave()
			store.ServeHTTP(w, r)
		}, "b"))
		lost, err := f.missing(again, "one")
		leave()
		if lost == 1 && err == nil {
			return
		}
	}
	t.Error("no verdict was reached")
}

func TestACollectionKeepsWhatItCannotRead(t *testing.T) {
	f := withBucket(t)
	f.bucket = hasty{f.bucket}
	must(0, f.store.Close())
	f.reopen()
	f.withWaste()
	before := f.packs()
	content := func() []byte {
		b := make([]byte, 1<<20)
		return b[:must(f.bucket.ReadAt(t.Context(), packName(before[1]), 0, b))]
	}
	want := content()
	f.front.Fail(f.failing(cutAfter(0), "b"))
	if _, err := f.Collect(t.Context()); err == nil || !strings.Contains(err.Error(), "so it stays") {
		t.Errorf("the collection ends with %v", err)
	}
	f.front.Fail(nil)
	if !slices.Equal(f.packs(), before) || !bytes.Equal(content(), want) {
		t.Errorf("the packs were %x, and are %x", before, f.packs())
	}
	f.requireSound(t)
}
