package s3test

import (
	"crypto/rand"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"sync"
	"testing"

	"github.com/holdfast-pdp/holdfast/internal/s3"
)

// RealStore is the variable with the URL of a real store on loopback, which 'make test-s3'
// and 'make test-s3-stores' start. It has the bucket and the keys of a Fake.
const RealStore = "HOLDFAST_TEST_S3"

// A Fault answers a request in place of the store, which it may call.
type Fault func(w http.ResponseWriter, r *http.Request, store http.Handler)

// Traffic is what has passed a Front.
type Traffic struct {
	Requests map[string]int // by method
	// Down is the bytes of the answers' bodies, and Peak the most requests at one time.
	Down, Peak int
}

// A Front stands before a store, on loopback.
type Front struct {
	// URL leads through the front, and Direct past it.
	URL, Direct string
	// Prefix is this front's own in the bucket.
	Prefix string

	store   http.Handler
	mu      sync.Mutex
	fault   Fault
	traffic Traffic
	running int
}

// Start starts a front, before the real store if there is one, and else before a Fake.
func Start(t testing.TB) *Front {
	f := &Front{store: new(Fake), Prefix: "test/" + rand.Text(), traffic: Traffic{Requests: map[string]int{}}}
	if address := os.Getenv(RealStore); address != "" {
		target, err := url.Parse(address)
		if err != nil || target.Hostname() != "127.0.0.1" {
			t.Fatalf("%s must be a URL at 127.0.0.1", RealStore)
		}
		proxy := httputil.NewSingleHostReverseProxy(target) //nolint:gosec // it is on loopback; the proxy keeps the signed Host header
		proxy.Transport = &http.Transport{MaxIdleConnsPerHost: 64, DisableCompression: true}
		proxy.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
		f.store = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { proxy.ServeHTTP(eager{w}, r) })
	}
	front, direct := httptest.NewServer(f), httptest.NewServer(f.store)
	t.Cleanup(front.Close)
	t.Cleanup(direct.Close)
	f.URL, f.Direct = front.URL, direct.URL
	return f
}

// Config returns the settings for the front's prefix at an endpoint, with no retries.
func (f *Front) Config(endpoint string) s3.Config {
	u, err := s3.ParseEndpoint(endpoint)
	if err != nil {
		panic(err)
	}
	return s3.Config{Location: s3.Location{Bucket: BucketName, Prefix: f.Prefix}, Endpoint: u, Credentials: s3.Credentials{AccessKeyID: AccessKeyID, SecretAccessKey: Secret}}
}

// Fail sends all requests to fault, or with nil to the store again.
func (f *Front) Fail(fault Fault) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.fault = fault
}

// Refusal is a fault that answers every request with an S3 error.
func Refusal(status int, code string) Fault {
	return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { Refuse(w, status, code) }
}

// Traffic returns what has passed since the last call.
func (f *Front) Traffic() Traffic {
	f.mu.Lock()
	defer f.mu.Unlock()
	traffic := f.traffic
	f.traffic = Traffic{Requests: map[string]int{}}
	return traffic
}

func (f *Front) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	f.mu.Lock()
	f.running++
	f.traffic.Requests[r.Method]++
	f.traffic.Peak = max(f.traffic.Peak, f.running)
	fault := f.fault
	f.mu.Unlock()
	defer func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.running--
	}()
	if w = (counter{w, f}); fault != nil {
		fault(w, r, f.store)
	} else {
		f.store.ServeHTTP(w, r)
	}
}

// An eager writer sends headers at once. A proxy would otherwise drop those of a body that breaks off.
type eager struct{ http.ResponseWriter }

func (e eager) WriteHeader(status int) {
	e.ResponseWriter.WriteHeader(status)
	if status == http.StatusPartialContent {
		_ = http.NewResponseController(e.ResponseWriter).Flush() // the client may have gone
	}
}

type counter struct {
	http.ResponseWriter
	front *Front
}

func (c counter) Unwrap() http.ResponseWriter { return c.ResponseWriter }

func (c counter) Write(b []byte) (int, error) {
	c.front.mu.Lock()
	c.front.traffic.Down += len(b)
	c.front.mu.Unlock()
	return c.ResponseWriter.Write(b)
}
