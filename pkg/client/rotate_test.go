package client_test

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/armor"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func TestRotationKeepsOldData(t *testing.T) {
	f := setUp(t)
	files := map[string][]byte{"big": random(1, 5*block), "small": []byte("small")}
	source := folder(t, files)
	Check(t, os.Symlink("big", source+"/link"))
	f.putPath(source, "d")
	second, auditor, old := f.newAgent(t), f.grantedAuditor(), Enroll(t, f.Servers, pki.Tenant, acme.Tenant)
	auditor.requireVerdict(client.Intact, full)

	if r := Must(f.client.RotateKeys(t.Context())); r.Epoch != 2 || !slices.Equal(r.Volumes, []string{acme.Volume}) {
		t.Fatalf("got %+v", r)
	}
	patch := random(2, block)
	Must(second.WriteAt(t.Context(), "d/big", block, bytes.NewReader(patch))) // one file, two keys
	for _, a := range []*agent{f.agent, second, f.newAgent(t)} {
		a.requireContent("d/big", 0, slices.Concat(files["big"][:block], patch, files["big"][2*block:]))
		dest := t.TempDir()
		Must(a.Get(t.Context(), "d", dest, client.GetOptions{Version: 1}))
		requireSameTree(t, describeTree(t, dest), describeTree(t, source))
	}
	auditor.requireVerdict(client.Intact, full)
	f.flip("d/big", 0)
	auditor.requireVerdict(client.Damaged, full)
	Must(f.Repair(t.Context(), source, "d", client.RepairOptions{}))
	f.spoiled = false

	for epoch := range uint32(2) {
		next := Must(f.Storage.Store().Volume(acme).Latest()).Next(time.Now(), volume.Change{})
		next.KeyEpoch = epoch + 1
		if _, err := pb.NewStorageServiceClient(old.CSS).Commit(t.Context(), &pb.CommitRequest{Head: Must(next.Sign(old.Key)).Bytes}); err == nil {
			t.Errorf("the old key has signed a version as epoch %d", next.KeyEpoch)
		}
	}
}

func TestRotationOfOwnKeys(t *testing.T) {
	f := setUp(t)
	enrol := func(options client.EnrollOptions) *agent {
		dir := t.TempDir()
		options.KMC, options.CSS, options.Token = f.KMC.Address, f.CSS.Address, Must(f.Token(pki.Party{Role: pki.Tenant, Name: "private"}))
		Must(client.Enroll(t.Context(), dir, options))
		return openAgent(t, dir, client.Options{})
	}
	a := enrol(client.EnrollOptions{OwnKeys: true})
	a.put("old", random(1, 2*block))
	b := enrol(client.EnrollOptions{KeyFile: a.dir + "/tenant.key"})
	keys := Must(a.client.RotateKeys(t.Context())).KeyFile
	a.put("new", random(2, 2*block))
	b.requireRefusal("lacks the tenant's key of epoch 2")
	Check(t, os.WriteFile(b.dir+"/tenant.key", Must(os.ReadFile(keys)), 0o600))
	for _, a := range []*agent{b, enrol(client.EnrollOptions{KeyFile: keys})} {
		a.requireContent("old", 0, random(1, 2*block))
		a.requireContent("new", 0, random(2, 2*block))
		a.requireVerdict(client.Intact, full)
	}
}

// twoAgentsWithOwnKeys returns them before anything is stored.
func (f *fixture) twoAgentsWithOwnKeys() (first, spare *agent) {
	t := f.t
	dir := t.TempDir()
	token := Must(f.Token(pki.Party{Role: pki.Tenant, Name: "own"}))
	Must(client.Enroll(t.Context(), dir, client.EnrollOptions{KMC: f.KMC.Address, CSS: f.CSS.Address, Token: token, OwnKeys: true}))
	first = openAgent(t, dir, client.Options{})
	return first, first.clone()
}

// forgetARotation stores a file and rotates, and restores the KMC from before both.
func (f *fixture) forgetARotation(a *agent) (keyFile string) {
	restoreKMC := f.backUpKMC()
	a.put("file", []byte("x"))
	keyFile = Must(a.client.RotateKeys(f.t.Context())).KeyFile
	restoreKMC()
	return keyFile
}

func (a *agent) requireRotationRefused() {
	a.t.Helper()
	if _, err := a.client.RotateKeys(a.t.Context()); err == nil || !strings.Contains(err.Error(), "no key was made") {
		a.t.Fatalf("got %v", err)
	}
}

func TestNoSecondKeyIsMadeForAnEpochThatTheKMCHasForgotten(t *testing.T) {
	f := setUp(t)
	first, spare := f.twoAgentsWithOwnKeys()
	keyFile := f.forgetARotation(first)
	spare.requireRotationRefused()
	spare.requireVerdict(client.Unreachable, full)

	Check(t, os.WriteFile(filepath.Join(spare.dir, "tenant.key"), Must(os.ReadFile(keyFile)), 0o600)) // as the error says
	Must(spare.client.RotateKeys(t.Context()))
	spare.requireVerdict(client.Intact, full)
}

func TestASeedFromAFailedRotationDoesNotPassForAForgottenKey(t *testing.T) {
	f := setUp(t)
	first, spare := f.twoAgentsWithOwnKeys()
	first.put("file", []byte("x"))
	path := filepath.Join(spare.dir, "tenant.key")
	Check(t, armor.TenantKey.WriteKeys(path, append(Must(armor.TenantKey.ReadKeys(path)), [32]byte{1})...))
	f.forgetARotation(first)
	spare.requireRotationRefused()
}

func TestASecondFirstKeyAccusesNoServer(t *testing.T) {
	f := setUp(t)
	restoreKMC := f.backUpKMC()
	first, _ := f.twoAgentsWithOwnKeys()
	first.put("file", []byte("x"))
	restoreKMC()
	withoutKeyFile, _ := f.twoAgentsWithOwnKeys()
	withoutKeyFile.requireVerdict(client.Unreachable, full)
}

func TestAForcedSecondKeyAccusesNoServer(t *testing.T) {
	f := setUp(t)
	first, spare := f.twoAgentsWithOwnKeys()
	f.forgetARotation(first)
	Must(spare.client.ForceRotateKeys(t.Context()))
	spare.requireVerdict(client.Unreachable, full)
}

func TestARotationBringsBackAnIssuedKeyThatNoAgentHas(t *testing.T) {
	f := setUp(t)
	f.forgetARotation(f.agent)
	newcomer := f.newAgent(t)
	if _, err := newcomer.Audit(t.Context(), full); err == nil || !strings.Contains(err.Error(), "rotate-keys") {
		t.Fatalf("got %v", err)
	}
	Must(newcomer.client.RotateKeys(t.Context()))
	newcomer.requireVerdict(client.Intact, full)
}

func TestAHeadUnderAKeyThatTheAgentLacksOutlastsTheKMC(t *testing.T) {
	f := setUp(t)
	first, spare := f.twoAgentsWithOwnKeys()
	first.put("file", []byte("one"))
	spare.requireVerdict(client.Intact, full)
	rollBack := f.backUp()
	restoreKMC := f.backUpKMC()
	first = first.reopen()
	keyFile := Must(first.client.RotateKeys(t.Context())).KeyFile
	rollBack()
	spare = spare.reopen()
	if _, err := spare.Audit(t.Context(), full); err == nil || !strings.Contains(err.Error(), "tenant.key") {
		t.Fatalf("got %v", err)
	}
	Check(t, f.KMC.Stop())
	spare.requireVerdict(client.Unreachable, full)

	Check(t, f.StartKMC(t.Context()))
	restoreKMC()
	Check(t, os.WriteFile(filepath.Join(spare.dir, "tenant.key"), Must(os.ReadFile(keyFile)), 0o600))
	spare = spare.reopen()
	spare.requireVerdict(client.Unreachable, full)
	_, _ = spare.client.RotateKeys(t.Context()) // it brings the key back, and then meets the rollback
	spare.requireVerdict(client.Rollback, full)
}

func TestAServerCannotPreventARotation(t *testing.T) {
	f := setUp(t)
	a, _ := f.twoAgentsWithOwnKeys()
	a.put("file", []byte("x"))
	Check(t, f.CSS.Stop())
	for i, rotate := range []func(context.Context) (*client.RotateResult, error){a.client.RotateKeys, a.client.ForceRotateKeys} {
		if result, err := rotate(t.Context()); result == nil || int(result.Epoch) != i+2 {
			t.Errorf("got %+v, %v", result, err)
		}
	}
}

func TestAnotherServersVolumeDoesNotVouchForASecondFirstKey(t *testing.T) {
	f := setUp(t)
	swap := f.addServer()
	restoreKMC := f.backUpKMC()
	first, _ := f.twoAgentsWithOwnKeys()
	first.put("file", []byte("x"))
	restoreKMC()
	swap()
	second, _ := f.twoAgentsWithOwnKeys()
	second.put("file", []byte("y"))

	swap()
	dir := t.TempDir()
	Must(client.Enroll(t.Context(), dir, client.EnrollOptions{
		KMC: f.KMC.Address, CSS: f.CSS.Address, KeyFile: filepath.Join(second.dir, "tenant.key"),
		Token: Must(f.Token(pki.Party{Role: pki.Tenant, Name: "own"})),
	}))
	openAgent(t, dir, client.Options{}).requireVerdict(client.Unreachable, full)
}
