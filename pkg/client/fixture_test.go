package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/holdfast-pdp/holdfast/internal/css"
	"github.com/holdfast-pdp/holdfast/internal/local"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// block is the least block size, which keeps the tests quick.
const block = 16 << 10

var (
	acme        = volume.ID{Tenant: "acme", Volume: client.DefaultVolume}
	smallBlocks = client.PutOptions{BlockSize: block}
	full        = client.AuditOptions{Full: true}
)

// A fixture is real servers and one agent.
type fixture struct {
	*local.Servers
	*agent
	// spoiled says that the test leaves the store damaged.
	spoiled bool
}

type agent struct {
	*client.Volume
	t      *testing.T
	dir    string
	client *client.Client

	mu       sync.Mutex
	warnings []string
}

// setUp also checks the store when the test has ended.
func setUp(t *testing.T) *fixture {
	t.Parallel()
	f := &fixture{Servers: Start(t, store.Options{SegmentSize: 1 << 20})}
	t.Cleanup(func() {
		Check(t, f.CSS.Stop())
		if report := Must(css.Check(context.Background(), f.CSSDir(), nil)); (report.ProblemCount > 0) != f.spoiled {
			t.Errorf("css check finds the problems %q", report.Problems)
		}
	})
	f.agent = f.newAgent(t)
	return f
}

// StartKMC also waits until the fixture's agent is connected again. On a busy machine that can
// take longer than an operation waits for it.
func (f *fixture) StartKMC(ctx context.Context) error {
	if err := f.Servers.StartKMC(ctx); err != nil || f.client == nil {
		return err
	}
	Eventually(f.t, "the agent reaches the KMC", func() bool {
		_, err := f.client.Grants(ctx)
		return !errors.Is(err, client.ErrUnreachable)
	})
	return nil
}

// newAgent enrols another agent of the same tenant.
func (f *fixture) newAgent(t *testing.T) *agent {
	dir, token := t.TempDir(), Must(f.Token(pki.Party{Role: pki.Tenant, Name: acme.Tenant}))
	Must(client.Enroll(t.Context(), dir, client.EnrollOptions{KMC: f.KMC.Address, CSS: f.CSS.Address, Token: token}))
	return openAgent(t, dir, client.Options{})
}

func openAgent(t *testing.T, dir string, options client.Options) *agent {
	a := &agent{t: t, dir: dir}
	options.Warn = func(err error) {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.warnings = append(a.warnings, err.Error())
	}
	a.client = Must(client.Open(dir, options))
	t.Cleanup(func() { Check(t, a.client.Close()) })
	a.Volume = a.client.Volume(acme.Volume)
	return a
}

// reopen returns the agent as a new process would find it.
func (a *agent) reopen() *agent { return openAgent(a.t, a.dir, client.Options{}) }

// clone returns another agent with a copy of this one's folder.
func (a *agent) clone() *agent {
	dir := filepath.Join(a.t.TempDir(), "clone")
	Check(a.t, os.CopyFS(dir, os.DirFS(a.dir)))
	return openAgent(a.t, dir, client.Options{})
}

func (a *agent) warned(text string) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.ContainsFunc(a.warnings, func(w string) bool { return strings.Contains(w, text) })
}

func (a *agent) put(name string, content []byte) *client.PutResult {
	a.t.Helper()
	result, err := a.PutReader(a.t.Context(), bytes.NewReader(content), name, smallBlocks)
	Check(a.t, err)
	return result
}

func (a *agent) putPath(path, name string) *client.PutResult {
	a.t.Helper()
	result, err := a.Put(a.t.Context(), path, name, smallBlocks)
	Check(a.t, err)
	return result
}

func (a *agent) read(name string, options client.GetOptions) ([]byte, error) {
	var content bytes.Buffer
	_, err := a.GetWriter(a.t.Context(), name, &content, options)
	return content.Bytes(), err
}

func (a *agent) requireContent(name string, version uint64, want []byte) {
	a.t.Helper()
	if got, err := a.read(name, client.GetOptions{Version: version}); err != nil || !bytes.Equal(got, want) {
		a.t.Fatalf("%q in version %d: got %d bytes and %v, want %d others", name, version, len(got), err, len(want))
	}
}

func (a *agent) names(prefix string) (names []string, err error) {
	_, err = a.List(a.t.Context(), prefix, client.ListOptions{}, func(e client.Entry) error {
		names = append(names, e.Name)
		return nil
	})
	return names, err
}

func (a *agent) requireVerdict(want client.Verdict, options client.AuditOptions) *client.AuditResult {
	a.t.Helper()
	result, err := a.Audit(a.t.Context(), options)
	class := map[client.Verdict]error{client.Damaged: client.ErrDamaged, client.Rollback: client.ErrRollback, client.Unreachable: client.ErrUnreachable}
	if result == nil || result.Verdict != want || !errors.Is(err, class[want]) {
		a.t.Fatalf("want the verdict %s, got %+v and %v", want, result, err)
	}
	return result
}

func (f *fixture) flip(name string, offset uint64) {
	_, _, err := f.Flip(acme, name, offset)
	Check(f.t, err)
	f.spoiled = true
}

// offline runs change while the storage server is stopped.
func (f *fixture) offline(change func()) {
	Check(f.t, f.CSS.Stop())
	change()
	Check(f.t, f.StartCSS(f.t.Context()))
}

// backUp returns a function that puts the store back to what it is now.
func (f *fixture) backUp() (restore func()) {
	backup := filepath.Join(f.t.TempDir(), "backup")
	f.offline(func() { Check(f.t, os.CopyFS(backup, os.DirFS(f.CSSDir()))) })
	return func() {
		f.offline(func() { Check(f.t, errors.Join(os.RemoveAll(f.CSSDir()), os.CopyFS(f.CSSDir(), os.DirFS(backup)))) })
	}
}

func random(seed byte, size int) []byte {
	b := make([]byte, size)
	Must(rand.NewChaCha8([32]byte{seed}).Read(b))
	return b
}

// numbered returns small files that hold their own names.
func numbered(n int) map[string][]byte {
	files := map[string][]byte{}
	for i := range n {
		files[strconv.Itoa(i)] = []byte(strconv.Itoa(i))
	}
	return files
}

// folder makes a folder of files.
func folder(t *testing.T, files map[string][]byte) string {
	dir := t.TempDir()
	for name, content := range files {
		path := filepath.Join(dir, name)
		Check(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, content, 0o644)))
	}
	return dir
}

// describeTree returns all that a restore must keep of each path.
func describeTree(t *testing.T, root string) map[string]string {
	tree := map[string]string{}
	Check(t, filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
		if err != nil {
			return err
		}
		content, _ := os.Readlink(path)
		if info.Mode().IsRegular() {
			content = string(Must(os.ReadFile(path)))
		}
		tree[strings.TrimPrefix(path, root)] = fmt.Sprint(info.Mode(), info.ModTime().UnixNano(), " ", content)
		return nil
	}))
	return tree
}

func requireSameTree(t *testing.T, got, want map[string]string) {
	t.Helper()
	for _, path := range slices.Concat(slices.Collect(maps.Keys(got)), slices.Collect(maps.Keys(want))) {
		if got[path] != want[path] {
			t.Fatalf("%q is %.60q, want %.60q", path, got[path], want[path])
		}
	}
}
