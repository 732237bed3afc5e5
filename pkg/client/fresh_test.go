package client_test

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/holdfast-pdp/holdfast/internal/local"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func TestRollback(t *testing.T) {
	f := setUp(t)
	toNothing := f.backUp()
	f.put("file", []byte("one"))
	toFirst := f.backUp()
	f.put("file", []byte("two"))
	for _, rollBack := range []func(){toFirst, toNothing} {
		rollBack()
		f.newAgent(t).requireVerdict(client.Rollback, full) // by the KMC alone
		Check(t, f.KMC.Stop())
		f.requireVerdict(client.Rollback, full) // by the pin alone
		Check(t, f.StartKMC(t.Context()))

		_, errGet := f.read("file", client.GetOptions{})
		_, errList := f.names("")
		_, errPut := f.PutReader(t.Context(), bytes.NewReader(nil), "file", smallBlocks)
		_, errRemove := f.Remove(t.Context(), "file")
		for i, err := range []error{errGet, errList, errPut, errRemove} {
			if !errors.Is(err, client.ErrRollback) {
				t.Errorf("case %d: got %v", i, err)
			}
		}
	}
}

// The other history is longer, and signed by the same tenant.
func TestFork(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	other, toFirst := f.newAgent(t), f.backUp()
	other.requireVerdict(client.Intact, full) // without a pin it would not write
	f.put("file", []byte("two"))
	toFirst()
	Check(t, f.KMC.Stop())
	other.put("file", []byte("another two"))
	f.requireVerdict(client.Rollback, full)
	other.put("file", []byte("three"))
	f.requireVerdict(client.Rollback, full)
	Check(t, f.StartKMC(t.Context()))
	other.requireVerdict(client.Rollback, full)
}

func TestWorkGoesOnWithoutTheKMC(t *testing.T) {
	f := setUp(t)
	Check(t, f.KMC.Stop())
	f.requireVerdict(client.Unreachable, full) // nothing says that the volume is really empty
	f.put("file", []byte("one"))
	toFirst := f.backUp()
	if put := f.put("file", []byte("two")); put.Fresh || f.requireVerdict(client.Intact, full).Fresh || !f.warned("freshness is not confirmed") {
		t.Errorf("got %+v, and the warnings %q", put, f.warnings)
	}
	Check(t, f.StartKMC(t.Context()))
	if !f.requireVerdict(client.Intact, full).Fresh {
		t.Error("the KMC is back, but freshness is not confirmed")
	}
	toFirst()
	f.newAgent(t).requireVerdict(client.Rollback, full) // so the KMC has caught up
}

func TestALostAgentEnrolsAgain(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 2*block))
	f.newAgent(t).requireContent("file", 0, random(1, 2*block))
}

func TestOwnKeys(t *testing.T) {
	f := setUp(t)
	enroll := func(dir string, options client.EnrollOptions) (*client.Enrollment, error) {
		options.KMC, options.CSS, options.Token = f.KMC.Address, f.CSS.Address, Must(f.Token(pki.Party{Role: pki.Tenant, Name: "own"}))
		return client.Enroll(t.Context(), dir, options)
	}
	first, second := t.TempDir(), t.TempDir()
	keyFile := Must(enroll(first, client.EnrollOptions{OwnKeys: true})).KeyFile
	openAgent(t, first, client.Options{}).put("file", random(1, 2*block))
	for _, options := range []client.EnrollOptions{{}, {OwnKeys: true}} {
		if _, err := enroll(second, options); err == nil || !strings.Contains(err.Error(), "--key-file") {
			t.Errorf("%+v: got %v", options, err)
		}
	}
	Must(enroll(second, client.EnrollOptions{KeyFile: keyFile}))
	openAgent(t, second, client.Options{}).requireContent("file", 0, random(1, 2*block))
}

func TestAVolumeOnAnotherServerIsNoRollback(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	Check(t, f.CSS.Stop())
	dir := t.TempDir()
	Check(t, store.Create(dir))
	token := Must(pki.ParseToken(Must(f.Token(pki.Party{Role: pki.Server, Name: "second"}))))
	identity, _, err := transport.Enroll(t.Context(), dir, f.KMC.Address, token, nil)
	Check(t, errors.Join(err, identity.Save(dir), os.RemoveAll(f.CSSDir()), os.Rename(dir, f.CSSDir()), f.StartCSS(t.Context())))

	f.requireVerdict(client.Unreachable, full) // the address is right, but the name is not
	if result, err := f.newAgent(t).Audit(t.Context(), full); result != nil || !strings.Contains(err.Error(), "is on the server "+local.Name) {
		t.Errorf("got %+v, %v", result, err)
	}
}

// A damaged file of the agent's own must never turn into an accusation.
func TestFlipsInTheAgentsFiles(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	for _, name := range []string{"agent.json", "tenant.key", "identity.key", "identity.crt", "public/acme.json", "volumes/acme/default.json"} {
		path := filepath.Join(f.dir, name)
		good := Must(os.ReadFile(path))
		for at := 0; at < len(good); at += len(good)/12 + 1 {
			Check(t, local.FlipBit(path, int64(at)))
			// The addresses are given, so that no flipped one is called.
			if c, err := client.Open(f.dir, client.Options{KMC: f.KMC.Address, CSS: f.CSS.Address}); err == nil {
				_, err = c.Volume(acme.Volume).List(t.Context(), "", client.ListOptions{}, func(client.Entry) error { return nil })
				if errors.Is(err, client.ErrDamaged) || errors.Is(err, client.ErrRollback) {
					t.Errorf("byte %d of %s: %v", at, name, err)
				}
				Check(t, c.Close())
			}
			Check(t, os.WriteFile(path, good, 0o600))
		}
	}
}
