package s3_test

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/s3"
	"github.com/holdfast-pdp/holdfast/internal/s3/s3test"
)

const digits = "0123456789"

// setUp returns a bucket with the object "digits".
func setUp(t *testing.T, retryFor time.Duration) (*s3test.Front, *s3.Bucket) {
	t.Parallel()
	front := s3test.Start(t)
	config := front.Config(front.URL)
	config.RetryFor = retryFor
	b := Must(s3.New(config))
	Check(t, b.Put(t.Context(), "digits", []byte(digits)))
	front.Traffic()
	return front, b
}

func read(t *testing.T, b *s3.Bucket, name string, offset int64, size int) (string, error) {
	into := make([]byte, size)
	n, err := b.ReadAt(t.Context(), name, offset, into)
	return string(into[:n]), err
}

func TestS3Ranges(t *testing.T) {
	front, b := setUp(t, time.Minute)
	Check(t, errors.Join(b.Put(t.Context(), "empty", nil), b.Put(t.Context(), "deleted", []byte(digits))))
	Check(t, errors.Join(b.Delete(t.Context(), "deleted"), b.Delete(t.Context(), "deleted")))
	for _, c := range []struct {
		name   string
		offset int64
		size   int
		want   string
	}{
		{"digits", 0, 1, "0"}, {"digits", 0, 10, digits}, {"digits", 3, 4, "3456"}, {"digits", 9, 1, "9"},
		{"digits", 0, 99, digits}, {"digits", 8, 5, "89"}, {"digits", 10, 1, ""}, {"digits", 99, 5, ""},
		{"empty", 0, 5, ""}, {"empty", 5, 5, ""}, {"deleted", 0, 5, ""},
	} {
		front.Traffic()
		if got, err := read(t, b, c.name, c.offset, c.size); got != c.want || err != nil {
			t.Errorf("%+v: got %q, %v", c, got, err)
		}
		if requests := front.Traffic().Requests; len(requests) != 1 || requests["GET"] != 1 {
			t.Errorf("%+v takes %v", c, requests)
		}
	}
}

func TestS3ListPages(t *testing.T) {
	_, b := setUp(t, time.Minute)
	const count = 1010
	var puts errgroup.Group
	puts.SetLimit(8)
	for i := range count {
		puts.Go(func() error { return b.Put(t.Context(), fmt.Sprintf("many/%04d", i), make([]byte, i%7)) })
	}
	Check(t, puts.Wait())
	for after, next := range map[string]int{"": 0, "many/0009": 10, "many/0999x": 1000, "many/2": count} {
		Check(t, b.List(t.Context(), "many/", after, func(name string, size int64) {
			if name != fmt.Sprintf("many/%04d", next) || size != int64(next%7) {
				t.Fatalf("after %q, number %d is %s with %d bytes", after, next, name, size)
			}
			next++
		}))
		if next != count {
			t.Errorf("after %q, the list ends at %d", after, next)
		}
	}
	ctx, cancel := context.WithCancel(t.Context())
	if err := b.List(ctx, "many/", "", func(string, int64) { cancel() }); !errors.Is(err, context.Canceled) {
		t.Errorf("a list that was cut short ends with %v", err)
	}
	cancel()
}

func page(status int, headers ...string) s3test.Fault {
	return func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		for i := 0; i < len(headers); i += 2 {
			w.Header().Set(headers[i], headers[i+1])
		}
		w.WriteHeader(status)
		fmt.Fprintf(w, "<html>%s</html>", r.Header.Get("Authorization"))
	}
}

func breakBody(stall bool) s3test.Fault {
	return func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		for name, value := range map[string]string{"Content-Range": "bytes 3-6/10", "Content-Length": "4", "Last-Modified": modified} {
			w.Header().Set(name, value)
		}
		w.WriteHeader(http.StatusPartialContent)
		fmt.Fprint(w, "34")
		if _ = http.NewResponseController(w).Flush(); stall {
			<-r.Context().Done()
		}
	}
}

const modified = "Mon, 02 Jan 2006 15:04:05 GMT"

var passingFaults = map[string]s3test.Fault{
	"SlowDown":       s3test.Refusal(503, "SlowDown"),
	"429":            page(429),
	"500":            s3test.Refusal(500, "InternalError"),
	"502":            page(502),
	"a proxy's 404":  page(404),
	"an empty 404":   func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { w.WriteHeader(404) },
	"a hang-up":      func(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) },
	"silence":        func(_ http.ResponseWriter, r *http.Request, _ http.Handler) { <-r.Context().Done() },
	"a broken body":  breakBody(false),
	"a stalled body": breakBody(true),
	"another range":  page(206, "Last-Modified", modified, "Content-Range", "bytes 0-3/10"),
	"a short range":  page(206, "Last-Modified", modified, "Content-Range", "bytes 3-4/10"),
	"no range":       page(200, "Last-Modified", modified),
}

// No failure may look like an object that is absent or short.
func TestS3AFailureIsAnError(t *testing.T) {
	elsewhere := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("a redirect was followed") }))
	defer elsewhere.Close()
	faults := map[string]s3test.Fault{
		"AccessDenied": s3test.Refusal(403, "AccessDenied"), "NoSuchBucket": s3test.Refusal(404, "NoSuchBucket"),
		"archived": s3test.Refusal(403, "InvalidObjectState"), "a redirect": page(307, "Location", elsewhere.URL), "a web page": page(200),
	}
	front, b := setUp(t, 0)
	b.SetAttemptWait(300 * time.Millisecond)
	for _, faults := range []map[string]s3test.Fault{faults, passingFaults} {
		for name, fault := range faults {
			front.Fail(fault)
			if got, err := read(t, b, "digits", 3, 4); err == nil || strings.Contains(err.Error(), s3test.AccessKeyID) {
				t.Errorf("%s: read %q, %v", name, got, err)
			}
		}
	}
	for name, fault := range faults {
		front.Fail(fault)
		for i, err := range []error{b.Put(t.Context(), "x", []byte("x")), b.Delete(t.Context(), "x"), b.List(t.Context(), "", "", func(string, int64) {})} {
			if err == nil && (name != "a web page" || i != 1) { // some stores do answer a deletion with 200
				t.Errorf("%s: call %d works", name, i)
			}
		}
	}
}

func TestS3Retries(t *testing.T) {
	front, b := setUp(t, time.Minute)
	b.SetAttemptWait(time.Second)
	once := func(fault s3test.Fault) {
		var calls atomic.Int32
		front.Fail(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
			if calls.Add(1) == 1 {
				fault(w, r, store)
			} else {
				store.ServeHTTP(w, r)
			}
		})
	}
	for name, fault := range passingFaults {
		once(fault)
		if got, err := read(t, b, "digits", 3, 4); got != "3456" || err != nil {
			t.Errorf("%s: read %q, %v", name, got, err)
		}
	}
	// The store must notice a byte that changed on the way, and get the right ones.
	once(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		r.Body = io.NopCloser(strings.NewReader("abX"))
		store.ServeHTTP(w, r)
	})
	Check(t, b.Put(t.Context(), "letters", []byte("abc")))
	if got := Must(read(t, b, "letters", 0, 3)); got != "abc" {
		t.Errorf("the store has %q", got)
	}

	front.Traffic()
	front.Fail(s3test.Refusal(403, "QuotaExceeded"))
	if err := b.Put(t.Context(), "x", []byte("x")); !errors.Is(err, syscall.EDQUOT) || front.Traffic().Requests["PUT"] != 1 {
		t.Errorf("a full bucket gives %v, or was asked again", err)
	}
}

func TestS3WrongSettings(t *testing.T) {
	front, _ := setUp(t, 0)
	cases := map[string]func(*s3.Config){
		"the bucket must exist": func(c *s3.Config) { c.Location.Bucket = "no-such-bucket" },
		"check the access key":  func(c *s3.Config) { c.Credentials.AccessKeyID = "NOBODY" },
		"HTTP response":         func(c *s3.Config) { c.Endpoint.Scheme = "https" },
	}
	if os.Getenv(s3test.RealStore) != "" {
		cases["check the secret"] = func(c *s3.Config) { c.Credentials.SecretAccessKey = "wrong" }
	}
	for want, change := range cases {
		config := front.Config(front.URL)
		change(&config)
		if _, err := read(t, Must(s3.New(config)), "digits", 0, 1); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func TestS3TLS(t *testing.T) {
	front, _ := setUp(t, 0)
	secure := httptest.NewTLSServer(front)
	defer secure.Close()
	config := front.Config(secure.URL)
	if _, err := read(t, Must(s3.New(config)), "digits", 0, 1); err == nil || !strings.Contains(err.Error(), "CA file") {
		t.Errorf("an unknown authority gives %v", err)
	}
	config.Roots = x509.NewCertPool()
	config.Roots.AddCert(secure.Certificate())
	b := Must(s3.New(config))
	Check(t, b.Put(t.Context(), "letters", []byte("abc")))
	if got := Must(read(t, b, "letters", 1, 2)); got != "bc" {
		t.Errorf("read %q", got)
	}
}
