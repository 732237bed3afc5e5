package client_test

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/armor"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// replaceKeys offers other keys in place of all, and one more.
func replaceKeys(o *keyOffer) {
	epochs := len(o.public)
	*o = keyOffer{}
	for range epochs + 1 {
		o.add()
	}
}

func reorderKeys(o *keyOffer) {
	slices.Reverse(o.public)
	slices.Reverse(o.seeds)
}

func auditError(a *agent) func() error {
	return func() error {
		_, err := a.Audit(a.t.Context(), full)
		return err
	}
}

func TestAKMCCannotReplaceOwnKeysAtEnrolment(t *testing.T) {
	k := setUp(t).falsifyKMC()
	k.alterKeys(func(o *keyOffer) {
		*o = keyOffer{}
		o.add()
	})
	dir := t.TempDir()
	err := k.enrol(dir, "private", client.EnrollOptions{OwnKeys: true})
	if err == nil || !strings.Contains(err.Error(), "KMC") {
		t.Fatalf("got %v", err)
	}
	if _, err := os.Stat(filepath.Join(dir, "public")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the KMC's key was kept: %v", err)
	}

	// The key that the agent has made is still there, and works with an honest KMC.
	k.beHonest()
	Check(t, k.enrol(dir, "private", client.EnrollOptions{OwnKeys: true}))
	a := openAgent(t, dir, client.Options{})
	a.put("file", random(1, 2*block))
	a.requireVerdict(client.Intact, full)
}

func TestAKMCCannotChangeOwnKeys(t *testing.T) {
	k := setUp(t).falsifyKMC()
	dir := t.TempDir()
	Check(t, k.enrol(dir, "private", client.EnrollOptions{OwnKeys: true}))
	a := openAgent(t, dir, client.Options{})
	a.put("file", random(1, 2*block))
	keyFile := Must(a.client.RotateKeys(t.Context())).KeyFile
	expired := t.TempDir()
	Check(t, k.enrol(expired, "private", client.EnrollOptions{KeyFile: keyFile}))
	k.expire(expired)

	for name, alter := range map[string]func(*keyOffer){"replaced": replaceKeys, "added": (*keyOffer).add, "reordered": reorderKeys} {
		k.alterKeys(alter)
		requireKeyRefusal(t, name+", in an audit", dir, auditError(a))
		requireKeyRefusal(t, name+", in a rotation", dir, func() error {
			_, err := a.client.RotateKeys(t.Context())
			return err
		})
		second := t.TempDir()
		requireKeyRefusal(t, name+", with a key file", second, func() error { return k.enrol(second, "private", client.EnrollOptions{KeyFile: keyFile}) })
		requireKeyRefusal(t, name+", at re-enrolment", expired, func() error { return k.enrol(expired, "private", client.EnrollOptions{}) })
	}

	// Without its settings, the agent must not fall back to keys from the KMC.
	k.alterKeys((*keyOffer).add)
	Check(t, os.Remove(filepath.Join(expired, "agent.json")))
	requireKeyRefusal(t, "with lost settings", expired, func() error { return k.enrol(expired, "private", client.EnrollOptions{}) })

	// Seeds that come with the true keys are ignored.
	k.alterKeys(func(o *keyOffer) { o.seeds = [][]byte{random(7, 32), random(8, 32)} })
	Check(t, k.enrol(expired, "private", client.EnrollOptions{OwnKeys: true}))
	k.beHonest()
	for _, dir := range []string{dir, expired} {
		openAgent(t, dir, client.Options{}).requireContent("file", 0, random(1, 2*block))
	}
}

func TestAWrongKeyFileDoesNotDisplaceTheRightOne(t *testing.T) {
	k := setUp(t).falsifyKMC()
	dir := t.TempDir()
	Check(t, k.enrol(dir, "private", client.EnrollOptions{OwnKeys: true}))
	k.expire(dir)
	before := keysIn(dir)
	if err := k.enrol(dir, "private", client.EnrollOptions{KeyFile: filepath.Join(k.dir, "tenant.key")}); err == nil || keysIn(dir) != before {
		t.Fatalf("got %v, and the keys have changed: %t", err, keysIn(dir) != before)
	}
}

func TestARotationThatTheKMCDropsIsNotReportedAsDone(t *testing.T) {
	k := setUp(t).falsifyKMC()
	k.answer(func(req any, honest func() (any, error)) (any, error) {
		if _, ok := req.(*pb.RotateKeyRequest); ok {
			return new(pb.RotateKeyResponse), nil
		}
		return honest()
	})
	a := openAgent(t, k.dir, client.Options{})
	a.put("file", []byte("text"))
	requireKeyRefusal(t, "the rotation", a.dir, func() error {
		_, err := a.client.RotateKeys(t.Context())
		return err
	})
}

func TestAKMCThatWithholdsKeysCostsNoSeed(t *testing.T) {
	k := setUp(t).falsifyKMC()
	first, second := t.TempDir(), t.TempDir()
	Check(t, k.enrol(first, "private", client.EnrollOptions{OwnKeys: true}))
	a := openAgent(t, first, client.Options{})
	Must(a.client.RotateKeys(t.Context()))
	keyFile := Must(a.client.RotateKeys(t.Context())).KeyFile
	k.alterKeys(func(o *keyOffer) { o.public = o.public[:1] })
	Check(t, k.enrol(second, "private", client.EnrollOptions{KeyFile: keyFile}))
	if _, err := openAgent(t, second, client.Options{}).client.RotateKeys(t.Context()); err == nil {
		t.Error("the rotation has worked")
	}
	want := Must(armor.TenantKey.ReadKeys(keyFile))
	if got := Must(armor.TenantKey.ReadKeys(filepath.Join(second, "tenant.key"))); len(got) < 3 || !slices.Equal(got[:3], want) {
		t.Fatalf("the key file has %d keys, and does not begin with the three that it had", len(got))
	}
}

func TestKnownKeysAreNeverReplaced(t *testing.T) {
	k := setUp(t).falsifyKMC()
	tenant := openAgent(t, k.dir, client.Options{})
	k.agent = tenant
	tenant.put("file", random(1, 2*block))
	auditor := k.grantedAuditor()
	auditor.requireVerdict(client.Intact, full)
	expired := k.newAgent(t).dir
	k.expire(expired)

	k.alterKeys(replaceKeys)
	requireKeyRefusal(t, "the tenant", tenant.dir, auditError(tenant))
	requireKeyRefusal(t, "the auditor", auditor.dir, auditError(auditor))
	requireKeyRefusal(t, "re-enrolment", expired, func() error { return k.enrol(expired, acme.Tenant, client.EnrollOptions{}) })
	Check(t, os.RemoveAll(filepath.Join(expired, "public")))
	requireKeyRefusal(t, "re-enrolment without the public keys", expired, func() error { return k.enrol(expired, acme.Tenant, client.EnrollOptions{}) })
	if _, err := k.Storage.KeysOf(t.Context(), acme.Tenant, 2); status.Code(err) != codes.FailedPrecondition || !strings.Contains(err.Error(), "KMC") {
		t.Errorf("the server: got %v", err)
	}

	for name, alter := range map[string]func(*keyOffer){
		"a seed that is not the new key's": func(o *keyOffer) {
			o.add()
			o.seeds[1] = random(9, 32)
		},
		"a new key without a seed": func(o *keyOffer) {
			o.add()
			o.seeds = o.seeds[:1]
		},
	} {
		k.alterKeys(alter)
		requireKeyRefusal(t, name, tenant.dir, auditError(tenant))
	}

	k.beHonest()
	k.offline(func() {})
	tenant.put("file", random(2, 2*block))
	auditor.requireVerdict(client.Intact, full)
}

func TestPaddedKeysAreNeitherKeptNorPassedOn(t *testing.T) {
	const padding = 100_000
	k := setUp(t).falsifyKMC()
	for name, pad := range Paddings {
		k.answer(func(_ any, honest func() (any, error)) (any, error) {
			resp, err := honest()
			switch resp := resp.(type) {
			case *pb.EnrollResponse:
				pad(resp.GetTenantKeys().GetKeys()[0].GetEndorsement(), padding)
			case *pb.GetTenantKeysResponse:
				pad(resp.GetKeys().GetKeys()[0].GetEndorsement(), padding)
			}
			return resp, err
		})
		dir := t.TempDir()
		Check(t, k.enrol(dir, name, client.EnrollOptions{}))
		a := openAgent(t, dir, client.Options{})
		Must(a.PutReader(t.Context(), bytes.NewReader([]byte("text")), "file", smallBlocks))
		for what, size := range map[string]int{
			"the agent's keys":  len(keysIn(dir)),
			"the server's keys": len(Must(k.Storage.Store().Key(name))),
			"the evidence":      len(a.evidence(client.Intact)),
			"a signature":       len(Must(a.client.Sign(t.Context(), nil))),
		} {
			if size > padding/10 {
				t.Errorf("with a padded %s, %s take %d bytes", name, what, size)
			}
		}
	}
}
