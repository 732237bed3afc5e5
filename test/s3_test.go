//go:build unix

package test

import (
	"bytes"
	"encoding/pem"
	"errors"
	"fmt"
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

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/s3"
	"github.com/holdfast-pdp/holdfast/internal/s3/s3test"
	"github.com/holdfast-pdp/holdfast/test/rig"
)

// A bucketRig is a rig whose server keeps its blocks behind a front.
type bucketRig struct {
	*rig.Rig
	t     *testing.T
	front *s3test.Front
	// bucket goes past the front.
	bucket *s3.Bucket
	flags  []string
	source string
}

func writeCredentials(t *testing.T, id string) string {
	path := filepath.Join(t.TempDir(), "credentials")
	Check(t, os.WriteFile(path, fmt.Appendf(nil, "aws_access_key_id = %s\naws_secret_access_key = %s\n", id, s3test.Secret), 0o600))
	return path
}

func startBucketRig(t *testing.T, cssFlags ...string) *bucketRig {
	b := &bucketRig{t: t, front: s3test.Start(t), source: t.TempDir()}
	b.bucket = Must(s3.New(b.front.Config(b.front.Direct)))
	b.flags = []string{"--blocks", b.bucket.String(), "--s3-endpoint", b.front.URL, "--s3-credentials-file", writeCredentials(t, s3test.AccessKeyID)}
	b.Rig = startRig(t, slices.Concat([]string{"--scrub-interval", "0", "--gc-interval", "0"}, b.flags, cssFlags)...)
	return b
}

// run requires an exit code, and a text in what the program prints.
func (b *bucketRig) run(code int, text, program string, args ...string) {
	b.t.Helper()
	cmd := b.Command(b.t.Context(), program, args...)
	out, _ := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != code || !bytes.Contains(out, []byte(text)) || bytes.Contains(out, []byte(s3test.Secret)) {
		b.t.Fatalf("%s %q: want exit %d and %q, got %v: %s", program, args, code, text, cmd.ProcessState, out)
	}
}

func (b *bucketRig) agent(code int, text string, args ...string) {
	b.t.Helper()
	b.run(code, text, "tvm-agent", args...)
}

// check stops the server for an offline check.
func (b *bucketRig) check(code int, text string) {
	b.t.Helper()
	Check(b.t, b.CSS.Stop())
	b.run(code, text, "css", append([]string{"check"}, b.flags...)...)
	Check(b.t, b.CSS.Start(b.t.Context()))
}

// fill stores a large file and many small ones as the folder "d".
func (b *bucketRig) fill(size int) {
	writeRandom(b.t, filepath.Join(b.source, "image"), 0, size)
	for i := range 200 {
		writeRandom(b.t, filepath.Join(b.source, fmt.Sprint("small-", i)), byte(i+1), 1000+i)
	}
	b.agent(0, "", "put", b.source, "d")
}

func (b *bucketRig) requireIntact() {
	b.t.Helper()
	b.agent(0, "intact", "audit", "--full")
	dest := filepath.Join(b.t.TempDir(), "d")
	b.agent(0, "", "get", "d", dest)
	for _, file := range Must(os.ReadDir(b.source)) {
		if !bytes.Equal(Must(os.ReadFile(filepath.Join(dest, file.Name()))), Must(os.ReadFile(filepath.Join(b.source, file.Name())))) {
			b.t.Fatalf("%s comes back with other contents", file.Name())
		}
	}
}

// packs returns the size of each, and of all.
func (b *bucketRig) packs() (sizes map[string]int, total int) {
	sizes = map[string]int{}
	Check(b.t, b.bucket.List(b.t.Context(), "packs-1/", "", func(name string, size int64) { sizes[name], total = int(size), total+int(size) }))
	return sizes, total
}

func TestS3DamageAndRepair(t *testing.T) {
	b := startBucketRig(t)
	b.fill(20 << 20)
	b.requireIntact()
	b.check(0, "clean")
	if _, err := os.Stat(filepath.Join(b.DirOf("css"), "segments")); err == nil {
		t.Error("the folder has segments")
	}
	ctx := t.Context()
	for name, damage := range map[string]func(pack string, data []byte) error{
		"is damaged":         func(pack string, data []byte) error { data[len(data)/2] ^= 1; return b.bucket.Put(ctx, pack, data) },
		"has been cut short": func(pack string, data []byte) error { return b.bucket.Put(ctx, pack, data[:len(data)/3]) },
		"is missing":         func(pack string, _ []byte) error { return b.bucket.Delete(ctx, pack) },
	} {
		sizes, _ := b.packs()
		pack := slices.MaxFunc(slices.Sorted(maps.Keys(sizes)), func(x, y string) int { return sizes[x] - sizes[y] })
		data := make([]byte, sizes[pack])
		Must(b.bucket.ReadAt(ctx, pack, 0, data))
		Check(t, damage(pack, data))

		b.agent(3, `"verdict":"damaged"`, "audit", "--full", "--json")
		b.agent(3, "d/", "get", "d", filepath.Join(t.TempDir(), "d"))
		b.check(3, name)
		b.agent(0, "", "repair", b.source, "d")
		b.requireIntact()
		b.agent(0, "", "gc")
		b.check(0, "clean")
	}
}

func TestS3CollectionGivesSpaceBack(t *testing.T) {
	b := startBucketRig(t)
	b.fill(20 << 20)
	b.agent(0, "", "retention", "--keep-versions", "1")
	b.agent(0, "", "rm", "d/image")
	Check(t, os.Remove(filepath.Join(b.source, "image")))
	_, before := b.packs()
	b.agent(0, "", "gc")
	if _, after := b.packs(); before < 20<<20 || after > 250_000 {
		t.Errorf("the bucket goes from %d to %d bytes", before, after)
	}
	b.requireIntact()
	b.check(0, "clean")
}

// The counts are bounded here, and printed for docs/s3.md.
func TestS3Traffic(t *testing.T) {
	size := 128 << 20
	if os.Getenv(s3test.RealStore) != "" {
		size = 1 << 30
	}
	b := startBucketRig(t)
	image := filepath.Join(b.source, "image")
	writeRandom(t, image, 0, size)
	b.front.Traffic()
	for _, c := range []struct {
		args           []string
		requests, down int
	}{
		{[]string{"put", image, "image"}, size>>22 + 8, size >> 12},
		{[]string{"audit"}, 459, 459 * 129 << 10},
		{[]string{"audit", "--full"}, size >> 20, size + size>>8},
		{[]string{"get", "image", image + ".copy"}, size >> 20, size + size>>8},
	} {
		start := time.Now()
		result := Must(b.Agent(t.Context(), c.args...))
		traffic := b.front.Traffic()
		t.Logf("%.8q of %d MiB: %v, %+v, and %d bytes of proof", c.args, size>>20, time.Since(start), traffic, result.ProofBytes)
		if requests := traffic.Requests["GET"] + traffic.Requests["PUT"]; requests == 0 || requests > c.requests || traffic.Down > c.down || result.ProofBytes > uint64(size>>9) {
			t.Errorf("%q may take %d requests and %d bytes", c.args, c.requests, c.down)
		}
	}

	// Small files are neighbours in a pack, and must not cost a round trip each.
	Check(t, errors.Join(os.Remove(image), os.Remove(image+".copy")))
	b.fill(0)
	for _, args := range [][]string{{"audit", "--full", "d"}, {"get", "d", t.TempDir() + "/d"}, {"put", "--recheck", b.source, "d"}} {
		b.front.Traffic()
		b.agent(0, "", args...)
		if traffic := b.front.Traffic(); traffic.Requests["GET"] == 0 || traffic.Requests["GET"] > 10 {
			t.Errorf("%q of 200 small files takes %+v", args, traffic)
		}
	}
}

func TestS3Throttling(t *testing.T) {
	b := startBucketRig(t, "--s3-retry-for", "1m")
	var requests atomic.Int32
	b.front.Fail(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if requests.Add(1)%3 == 0 {
			s3test.Refuse(w, http.StatusServiceUnavailable, "SlowDown")
		} else {
			store.ServeHTTP(w, r)
		}
	})
	b.fill(20 << 20)
	b.requireIntact()
	if requests.Load() < 30 {
		t.Errorf("only %d requests met the throttle", requests.Load())
	}
}

func TestS3OutageIsNoVerdict(t *testing.T) {
	b := startBucketRig(t, "--s3-retry-for", "200ms", "--scrub-interval", "100ms", "--scrub-rate", "1GiB", "--http-listen", "127.0.0.1:0")
	b.fill(3 << 20)
	other := filepath.Join(t.TempDir(), "other")
	writeRandom(t, other, 255, 1<<20)
	for name, fault := range map[string]s3test.Fault{
		"SlowDown":          s3test.Refusal(http.StatusServiceUnavailable, "SlowDown"),
		"AccessDenied":      s3test.Refusal(http.StatusForbidden, "AccessDenied"),
		"NoSuchBucket":      s3test.Refusal(http.StatusNotFound, "NoSuchBucket"),
		"has no readable":   s3test.Refusal(http.StatusNotFound, "NoSuchKey"),
		"not that of an S3": func(w http.ResponseWriter, r *http.Request, _ http.Handler) { http.NotFound(w, r) },
		"unavailable":       func(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) },
	} {
		b.front.Fail(fault)
		evidence := filepath.Join(t.TempDir(), "evidence")
		b.agent(4, name, "audit", "--evidence", evidence)
		if _, err := os.Stat(evidence); err == nil {
			t.Errorf("%s: the server signed an answer", name)
		}
		b.agent(4, `"verdict":"unreachable"`, "audit", "--full", "--json")
		b.agent(4, "unavailable", "get", "d", filepath.Join(t.TempDir(), "d"))
		b.agent(4, "unavailable", "put", other)
		b.agent(4, "unavailable", "repair", b.source, "d")
	}
	Eventually(t, "the scrub has met the outage", func() bool { return strings.Contains(b.CSS.Log(), "the scrub failed") })
	b.front.Fail(nil)
	scrubs := strings.Count(b.CSS.Log(), "the scrub has ended")
	Eventually(t, "a scrub ends", func() bool { return strings.Count(b.CSS.Log(), "the scrub has ended") > scrubs })
	awaitText(t, b.CSS.URL()+"/metrics", "holdfast_css_scrub_damaged_objects 0")
	if log := b.CSS.Log(); strings.Contains(log, "found damage") || strings.Contains(log, s3test.Secret) {
		t.Errorf("the log is %s", log)
	}
	b.requireIntact()

	// Here the store answers when the check opens it, and fails when it reads the blocks.
	Check(t, b.CSS.Stop())
	b.front.Fail(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if strings.Contains(r.URL.Path, "/packs-1/") {
			s3test.Refuse(w, http.StatusForbidden, "AccessDenied")
		} else {
			store.ServeHTTP(w, r)
		}
	})
	b.run(4, "AccessDenied", "css", append([]string{"check"}, b.flags...)...)
}

func TestS3KillInMidUpload(t *testing.T) {
	b := startBucketRig(t)
	b.fill(3 << 20)
	acknowledged, _ := b.packs()

	// The store takes the packs, and the server dies before it hears so.
	landed := make(chan struct{}, 100)
	b.front.Fail(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if r.Method != http.MethodPut {
			store.ServeHTTP(w, r)
			return
		}
		store.ServeHTTP(httptest.NewRecorder(), r)
		landed <- struct{}{}
		<-r.Context().Done()
	})
	large := filepath.Join(t.TempDir(), "large")
	writeRandom(t, large, 255, 40<<20)
	put := b.Command(t.Context(), "tvm-agent", "put", large)
	Check(t, put.Start())
	<-landed
	<-landed
	b.CSS.Kill()
	if _ = put.Wait(); put.ProcessState.ExitCode() != 4 {
		t.Errorf("the put ends with %v", put.ProcessState)
	}
	b.front.Fail(nil)
	if sizes, _ := b.packs(); len(sizes) != len(acknowledged)+2 {
		t.Fatalf("the packs are %v", sizes)
	}

	b.CSS.Flags = append(b.CSS.Flags, "--gc-interval", "1h")
	Check(t, b.CSS.Start(t.Context()))
	Eventually(t, "the orphans are collected", func() bool { sizes, _ := b.packs(); return maps.Equal(sizes, acknowledged) })
	b.requireIntact()
	b.agent(0, "", "put", large)
	b.check(0, "clean")
}

// TestS3Kills is TestKills for the server alone.
func TestS3Kills(t *testing.T) {
	b := startBucketRig(t, "--gc-interval", "300ms", "--gc-grace", "0")
	w := newWorld(t, b.Rig, *seed, 6<<20)
	for round := range *rounds {
		kind := steps[round%len(steps)]
		s, start := kind.make(w), time.Now()
		w.complete(s)
		length := time.Since(start)

		s = kind.make(w)
		cmd, out := w.command(s)
		Check(t, cmd.Start())
		time.Sleep(time.Duration(w.random.Float64() * float64(length)))
		b.CSS.Kill()
		_ = cmd.Wait() // ended looks at how
		w.ended(s, cmd, out)
		b.check(0, "clean")
		w.verify(s)
	}
}

func TestS3Settings(t *testing.T) {
	b := startBucketRig(t)
	b.fill(1 << 20)
	Check(t, b.CSS.Stop())
	secure := httptest.NewTLSServer(b.front)
	defer secure.Close()
	ca := filepath.Join(t.TempDir(), "ca.pem")
	Check(t, os.WriteFile(ca, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw}), 0o644))
	with := func(flags ...string) []string { return slices.Concat(b.flags, flags) }
	serve := []string{"serve", "--kmc", b.KMC.Address, "--listen", "127.0.0.1:0"}
	for _, c := range []struct {
		code  int
		text  string
		flags []string
	}{
		{1, "keeps its blocks in " + b.bucket.String(), nil},
		{1, "correct --blocks", with("--blocks", b.bucket.String()+"-2")},
		{2, "need --blocks", b.flags[2:]},
		{2, "--s3-endpoint is needed", b.flags[:2]},
		{2, "HOLDFAST_S3_SECRET_ACCESS_KEY", b.flags[:4]},
		{2, "s3://BUCKET/PREFIX", with("--blocks", "/srv/blocks")},
		{2, "must not hold credentials", with("--s3-endpoint", "http://id:"+s3test.Secret+"@127.0.0.1:1")},
		{2, "https://", with("--s3-ca-file", ca)},
		{1, "holds no certificate", with("--s3-endpoint", secure.URL, "--s3-ca-file", b.flags[5])},
		{4, "CA file", with("--s3-endpoint", secure.URL)},
		{4, "check the access key id", with("--s3-credentials-file", writeCredentials(t, "NOBODY"))},
		{4, "refused", with("--s3-endpoint", "http://"+freeAddress(t), "--s3-retry-for", "0")},
	} {
		b.run(c.code, c.text, "css", slices.Concat(serve, c.flags)...)
		b.run(c.code, c.text, "css", append([]string{"check"}, c.flags...)...)
	}
	second := []string{"--dir", t.TempDir(), "--token", Must(b.Token(t.Context(), "server", "store-2"))}
	b.run(1, "belongs to the server at", "css", slices.Concat(serve, second, b.flags)...)

	check := b.Command(t.Context(), "css", "check", "--s3-ca-file", ca)
	check.Env = []string{
		"HOLDFAST_BLOCKS=" + b.bucket.String(), "HOLDFAST_S3_ENDPOINT=" + secure.URL,
		"HOLDFAST_S3_ACCESS_KEY_ID=" + s3test.AccessKeyID, "HOLDFAST_S3_SECRET_ACCESS_KEY=" + s3test.Secret,
	}
	Must(rig.Output(check))
}

func TestS3RestoreAndMove(t *testing.T) {
	b := startBucketRig(t)
	b.fill(1 << 20)
	Check(t, b.CSS.Stop())
	backup := filepath.Join(t.TempDir(), "backup")
	Check(t, errors.Join(os.CopyFS(backup, os.DirFS(b.DirOf("css"))), b.CSS.Start(t.Context()), b.CSS.Stop()))
	Check(t, errors.Join(os.RemoveAll(b.DirOf("css")), os.Rename(backup, b.DirOf("css"))))
	b.run(1, "is an older copy", "css", append([]string{"serve", "--listen", "127.0.0.1:0"}, b.CSS.Flags...)...)
	b.run(0, "now owns", "css", append([]string{"adopt"}, b.flags...)...)
	Check(t, b.CSS.Start(t.Context()))
	b.requireIntact()

	Check(t, b.CSS.Stop())
	config := b.front.Config(b.front.Direct)
	config.Location.Prefix += "-moved"
	moved := Must(s3.New(config))
	Check(t, b.bucket.List(t.Context(), "", "", func(name string, size int64) {
		data := make([]byte, size)
		Must(b.bucket.ReadAt(t.Context(), name, 0, data))
		Check(t, errors.Join(moved.Put(t.Context(), name, data), b.bucket.Delete(t.Context(), name)))
	}))
	b.run(0, "now owns", "css", slices.Concat([]string{"adopt"}, b.flags, []string{"--blocks", moved.String()})...)
	b.CSS.Flags = append(b.CSS.Flags, "--blocks", moved.String())
	Check(t, b.CSS.Start(t.Context()))
	b.requireIntact()
}

func TestS3AnEmptiedBucket(t *testing.T) {
	b := startBucketRig(t)
	b.fill(1 << 20)
	Check(t, b.bucket.List(t.Context(), "", "", func(name string, _ int64) { Check(t, b.bucket.Delete(t.Context(), name)) }))
	b.agent(4, "css adopt", "audit")
	Check(t, b.CSS.Stop())
	b.run(0, "now owns", "css", append([]string{"adopt"}, b.flags...)...)
	Check(t, b.CSS.Start(t.Context()))
	b.agent(3, "d/image", "audit")
	b.agent(0, "", "repair", b.source, "d")
	b.requireIntact()
}
