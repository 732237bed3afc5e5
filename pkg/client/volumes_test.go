package client_test

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume/volumetest"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func (a *agent) requireVolumes(want ...string) {
	a.t.Helper()
	var names []string
	for _, v := range Must(openAgent(a.t, a.dir, client.Options{}).client.Volumes(a.t.Context())) {
		names = append(names, v.Name())
	}
	if !slices.Equal(names, want) {
		a.t.Errorf("got the volumes %q, want %q", names, want)
	}
}

func TestVolumesThatTheKMCLacksAreListed(t *testing.T) {
	f := setUp(t)
	put := func(name string) {
		Must(f.client.Volume(name).PutReader(t.Context(), strings.NewReader("x"), "x", smallBlocks))
	}
	put("known")
	restoreKMC := f.backUpKMC()
	put("forgotten")
	newcomer := f.newAgent(t)
	if _, err := f.client.Volume("typo").Audit(t.Context(), full); !errors.Is(err, client.ErrNotFound) {
		t.Fatalf("got %v", err)
	}
	Check(t, f.KMC.Stop())
	put("outage")
	Check(t, f.StartKMC(t.Context()))
	f.requireVolumes("forgotten", "known", "outage")

	restoreKMC()
	f.requireVolumes("forgotten", "known", "outage")
	newcomer.requireVolumes("forgotten", "known")
}

// addServer enrols a second server. The fixture runs one at a time, and swap changes which.
func (f *fixture) addServer() (swap func()) {
	t := f.t
	second := t.TempDir()
	Check(t, store.Create(second))
	token := Must(pki.ParseToken(Must(f.Token(pki.Party{Role: pki.Server, Name: "second"}))))
	identity, _, err := transport.Enroll(t.Context(), second, f.KMC.Address, token, nil)
	Check(t, err)
	Check(t, identity.Save(second))
	return func() {
		f.offline(func() {
			aside := filepath.Join(t.TempDir(), "aside")
			Check(t, os.Rename(f.CSSDir(), aside))
			Check(t, os.Rename(second, f.CSSDir()))
			Check(t, os.Rename(aside, second))
		})
	}
}

func TestARecoveryLeavesAnotherServersVolumeAlone(t *testing.T) {
	f := setUp(t)
	Must(f.client.Volume("other").PutReader(t.Context(), strings.NewReader("x"), "x", smallBlocks)) // so the server has the keys
	toEmpty := f.backUp()
	Check(t, f.KMC.Stop())
	f.put("ours", []byte("ours"))
	Check(t, f.StartKMC(t.Context()))
	swapServers := f.addServer()
	swapServers()
	other := f.newAgent(t)
	other.put("theirs", []byte("theirs"))
	swapServers()
	toEmpty()

	_, err := f.reopen().Recover(t.Context(), client.RecoverOptions{Adopt: true})
	if err == nil || !strings.Contains(err.Error(), "another --volume") {
		t.Errorf("got %v", err)
	}
	swapServers()
	other.reopen().requireVerdict(client.Intact, full)
}

func TestOneNameOnTwoServersLocksNobodyOut(t *testing.T) {
	f := setUp(t)
	Must(f.client.Volume("other").PutReader(t.Context(), strings.NewReader("x"), "x", smallBlocks)) // so the server has the keys
	Check(t, f.KMC.Stop())
	f.put("file", []byte("acknowledged"))
	Check(t, f.StartKMC(t.Context()))

	// Another agent of the tenant is on another server.
	swapServers := f.addServer()
	swapServers()
	f.newAgent(t).put("theirs", []byte("theirs"))
	swapServers()

	a := f.reopen()
	for range 2 {
		result, err := a.Audit(t.Context(), full)
		if result != nil || err == nil || !strings.Contains(err.Error(), "get --version 1") {
			t.Errorf("got %+v, %v", result, err)
		}
		a.requireContent("file", 1, []byte("acknowledged"))
		Check(t, f.KMC.Stop())
	}
}

func TestAKMCThatHasForgottenTheTenantAccusesNoServer(t *testing.T) {
	f := &fixture{Servers: Start(t, store.Options{}), agent: &agent{t: t}}
	restoreKMC := f.backUpKMC()
	f.agent = f.newAgent(t)
	f.put("file", random(1, 4*block))
	Must(f.newAgent(t).client.RotateKeys(t.Context()))
	restoreKMC()
	f.reopen().requireVerdict(client.Unreachable, full)

	f.newAgent(t) // as the error says
	Must(f.newAgent(t).client.RotateKeys(t.Context()))
	f.reopen().requireVerdict(client.Intact, full)
}

func TestAFirstPutOnAnotherServerAccusesNobody(t *testing.T) {
	f := setUp(t)
	tenant := Enroll(t, f.Servers, pki.Tenant, acme.Tenant)
	second := Enroll(t, f.Servers, pki.Server, "second")
	theirs := volumetest.New(tenant.Key, acme.Tenant, acme.Volume).Commit().Head
	a := f.through(onReply(func(*pb.CommitResponse) { // the other agent's put ends first
		Must(pb.NewKeyServiceClient(tenant.KMC).LodgeHeads(t.Context(), &pb.LodgeHeadsRequest{
			Volume:  &pb.VolumeRef{Tenant: acme.Tenant, Volume: acme.Volume},
			Heads:   [][]byte{theirs.Bytes},
			Receipt: Must(second.Endorse(pki.Receipt(theirs.Hash))),
		}))
	}), 0)
	_, err := a.PutReader(t.Context(), strings.NewReader("x"), "x", smallBlocks)
	if err == nil || errors.Is(err, client.ErrRollback) || !strings.Contains(err.Error(), "another --volume") {
		t.Errorf("got %v", err)
	}
	f.requireContent("x", 1, []byte("x"))
}

func TestAVolumeThatExistedAtEnrolmentIsNotIntactWhenGone(t *testing.T) {
	f := setUp(t)
	restoreKMC := f.backUpKMC()
	toEmpty := f.backUp()
	f.put("file", []byte("x"))
	newcomer := f.newAgent(t)
	toEmpty()
	restoreKMC()
	a := newcomer.reopen()
	if result := a.requireVerdict(client.Unreachable, full); result.Version != 0 {
		t.Errorf("got %+v", result)
	}
	a.requireVerdict(client.Unreachable, byName("file"))
	if _, err := a.read("file", client.GetOptions{}); !errors.Is(err, client.ErrUnreachable) {
		t.Errorf("get: %v", err)
	}
	if _, err := a.Recover(t.Context(), client.RecoverOptions{}); !errors.Is(err, client.ErrUnreachable) {
		t.Errorf("recover: %v", err)
	}
}
