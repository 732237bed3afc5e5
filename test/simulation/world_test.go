package simulation_test

import (
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/holdfast-pdp/holdfast/internal/local"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// storesPerWorld is one more than the rollbacks that a history can have.
const storesPerWorld = 3

var (
	tenants  = []string{"acme", "globex"}
	auditors = []string{"inspector", "notary"}
)

// A world is the programs that many histories share, one after another.
type world struct {
	t        *testing.T
	seen     *tally
	kmc      *local.Servers
	kmcProxy *Proxy
	// stores all have the one identity of the server. It rolls a volume back by copying
	// its past to another store, and serving it from there.
	stores   []*local.Servers
	identity *pki.Identity
	agents   map[string][]*member // by tenant
	auditors []*member
	current  atomic.Pointer[history]
}

// A member is an enrolled agent or auditor.
type member struct {
	*client.Client
	name, dir string
	key       pki.KeyID
	// lastWarning tells a fault from a call that timed out on a busy machine.
	lastWarning atomic.Value
}

var errDown = status.Error(codes.Unavailable, "the connection broke")

func newWorld(t *testing.T, seen *tally) *world {
	options := store.Options{SegmentSize: 256 << 10}
	w := &world{t: t, seen: seen, kmc: Start(t, options), agents: map[string][]*member{}}
	w.identity = Must(pki.Load(w.kmc.CSSDir()))
	w.kmcProxy = NewProxy(t, KMCIdentity(w.kmc), w.toCurrent((*history).serveKMC))
	serverProxy := NewProxy(t, w.identity, w.toCurrent((*history).serveStorage))
	w.kmcProxy.Admit(w.kmc.CSSDir())

	enroll := func(party pki.Party, name string) *member {
		m := &member{name: name, dir: t.TempDir()}
		Must(client.Enroll(t.Context(), m.dir, client.EnrollOptions{KMC: w.kmc.KMC.Address, CSS: w.kmc.CSS.Address, Token: Must(w.kmc.Token(party))}))
		w.kmcProxy.Admit(m.dir)
		m.key = serverProxy.Admit(m.dir)
		warn := func(err error) { m.lastWarning.Store(err.Error()) }
		m.Client = Must(client.Open(m.dir, client.Options{KMC: w.kmcProxy.Address, CSS: serverProxy.Address, Warn: warn}))
		t.Cleanup(func() { Check(t, m.Close()) })
		return m
	}
	for _, tenant := range tenants {
		for _, agent := range []string{"first agent", "second agent"} {
			w.agents[tenant] = append(w.agents[tenant], enroll(pki.Party{Role: pki.Tenant, Name: tenant}, agent))
		}
	}
	for _, name := range auditors {
		w.auditors = append(w.auditors, enroll(pki.Party{Role: pki.Auditor, Name: name}, name))
	}

	Check(t, w.kmc.CSS.Stop())
	for range storesPerWorld {
		s := &local.Servers{Config: local.Config{Dir: t.TempDir(), Store: options}}
		s.KMC.Address = w.kmcProxy.Address
		s.CSS.Address = "127.0.0.1:0"
		Check(t, os.CopyFS(s.CSSDir(), os.DirFS(w.kmc.CSSDir())))
		Check(t, s.StartCSS(t.Context()))
		t.Cleanup(func() { Check(t, s.Close()) })
		w.stores = append(w.stores, s)
	}
	return w
}

func (w *world) toCurrent(serve func(*history, *ProxiedCall) ([]proto.Message, error)) func(*ProxiedCall) ([]proto.Message, error) {
	return func(call *ProxiedCall) ([]proto.Message, error) {
		h := w.current.Load()
		if h == nil {
			return nil, errDown
		}
		return serve(h, call)
	}
}

// forget makes the member one that has never seen the volume.
func (m *member) forget(t *testing.T, tenant, volume string) {
	for _, path := range Must(filepath.Glob(filepath.Join(m.dir, "volumes", tenant, volume+".*"))) {
		Check(t, os.RemoveAll(path))
	}
}
