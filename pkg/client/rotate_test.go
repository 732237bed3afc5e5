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

func (f *fixture) enrollWithOwnKeys() (dir string) {
	t := f.t
	dir = t.TempDir()
	token := Must(f.Token(pki.Party{Role: pki.Tenant, Name: "own"}))
	Must(client.Enroll(t.Context(), dir, client.EnrollOptions{KMC: f.KMC.Address, CSS: f.CSS.Address, Token: token, OwnKeys: true}))
	return dir
}

// The KMC is restored, and an agent that has missed the last rotation tries another.
func TestNoSecondKeyIsMadeForAnEpochThatTheKMCHasForgotten(t *testing.T) {
	f := setUp(t)
	dir := f.enrollWithOwnKeys()
	first := openAgent(t, dir, client.Options{})
	first.put("file", random(1, 3*block))
	spareDir := filepath.Join(t.TempDir(), "spare")
	Check(t, os.CopyFS(spareDir, os.DirFS(dir)))
	restoreKMC := f.backUpKMC()
	Must(first.client.RotateKeys(t.Context()))
	restoreKMC()

	spare := openAgent(t, spareDir, client.Options{})
	if _, err := spare.client.RotateKeys(t.Context()); err == nil || !strings.Contains(err.Error(), "no key was made") {
		t.Fatalf("got %v", err)
	}
	spare.requireVerdict(client.Unreachable, full)
	openAgent(t, dir, client.Options{}).put("more", []byte("x"))
}

func TestAServerCannotPreventARotation(t *testing.T) {
	f := setUp(t)
	dir := f.enrollWithOwnKeys()
	a := openAgent(t, dir, client.Options{})
	a.put("file", []byte("x"))
	Check(t, f.CSS.Stop())
	for i, rotate := range []func(context.Context) (*client.RotateResult, error){a.client.RotateKeys, a.client.ForceRotateKeys} {
		if result, err := rotate(t.Context()); result == nil || int(result.Epoch) != i+2 {
			t.Errorf("got %+v, %v", result, err)
		}
	}
}
