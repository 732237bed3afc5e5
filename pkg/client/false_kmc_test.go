package client_test

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/armor"
	"github.com/holdfast-pdp/holdfast/internal/kmc"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// A falseKMC is the real KMC, at its own address, with a hand on what it answers.
type falseKMC struct {
	*fixture
	authority *pki.Authority
	identity  *pki.Identity
	intercept atomic.Pointer[interception]
}

// An interception answers a call in place of the KMC. It may ask for the honest answer.
type interception func(req any, honest func() (any, error)) (any, error)

func (f *fixture) falsifyKMC() *falseKMC {
	Check(f.t, f.KMC.Stop())
	master := Must(armor.MasterKey.ReadKeys(filepath.Join(f.KMCDir(), "master.key")))[0]
	k := &falseKMC{fixture: f, authority: Must(pki.OpenAuthority(master, f.authority()))}
	k.identity = Must(k.authority.NewIdentity(pki.TheKMC, time.Now()))
	k.beHonest()
	service := Must(kmc.Open(f.KMCDir(), "", slog.New(slog.DiscardHandler)))
	server := grpc.NewServer(grpc.Creds(credentials.NewTLS(k.identity.ServerTLS(true))), grpc.WaitForHandlers(true),
		grpc.UnaryInterceptor(func(ctx context.Context, req any, _ *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
			return (*k.intercept.Load())(req, func() (any, error) { return handler(ctx, req) })
		}))
	pb.RegisterKeyServiceServer(server, service)
	listener := Must(new(net.ListenConfig).Listen(f.t.Context(), "tcp", f.KMC.Address))
	go func() { _ = server.Serve(listener) }() // it ends with Stop
	f.t.Cleanup(func() {
		server.Stop()
		Check(f.t, service.Close())
	})
	f.offline(func() {}) // so that the storage server has no broken connection to wait out
	return k
}

func (k *falseKMC) answer(with interception) { k.intercept.Store(&with) }

func (k *falseKMC) beHonest() {
	k.answer(func(_ any, honest func() (any, error)) (any, error) { return honest() })
}

// A keyOffer is what a KMC says of a tenant's keys.
type keyOffer struct {
	public, seeds [][]byte
}

// add appends a key that the KMC has made up.
func (o *keyOffer) add() {
	seed := random(byte(100+len(o.public)), bls.SeedSize)
	o.public = append(o.public, bls.NewSecretKey([bls.SeedSize]byte(seed)).Public().Bytes())
	o.seeds = append(o.seeds, seed)
}

// alterKeys has the KMC certify what alter leaves. It claims a late epoch, so that agents ask.
func (k *falseKMC) alterKeys(alter func(*keyOffer)) {
	rewrite := func(certified *pb.TenantKeys, seeds *[][]byte) {
		tenant := certified.GetKeys()[0].GetTenant()
		offer := keyOffer{seeds: *seeds}
		for _, key := range certified.GetKeys() {
			offer.public = append(offer.public, key.GetPublicKey())
		}
		alter(&offer)
		*seeds = offer.seeds
		certified.Keys = nil
		for i, public := range offer.public {
			key := &pb.TenantKey{Tenant: tenant, Epoch: uint32(i + 1), PublicKey: public}
			key.Endorsement = Must(k.identity.Endorse(pki.KeyStatement(key)))
			certified.Keys = append(certified.Keys, key)
		}
	}
	k.answer(func(_ any, honest func() (any, error)) (any, error) {
		resp, err := honest()
		if err != nil {
			return nil, err
		}
		switch resp := resp.(type) {
		case *pb.EnrollResponse:
			rewrite(resp.GetTenantKeys(), &resp.TenantSeeds)
		case *pb.GetTenantKeysResponse:
			rewrite(resp.GetKeys(), &resp.Seeds)
		case *pb.GetHeadResponse:
			resp.KeyEpoch = 9
		}
		return resp, nil
	})
}

func (k *falseKMC) enrol(dir, tenant string, options client.EnrollOptions) error {
	options.KMC = k.KMC.Address
	options.CSS = k.CSS.Address
	options.Token = Must(k.Token(pki.Party{Role: pki.Tenant, Name: tenant}))
	_, err := client.Enroll(k.t.Context(), dir, options)
	return err
}

// expire gives an agent a certificate that has run out, so that it can enrol again.
func (k *falseKMC) expire(dir string) {
	id := Must(pki.Load(dir))
	Check(k.t, id.Replace(Must(k.authority.Issue(id.Party, id.Certificate().PublicKey, time.Now().Add(-2*pki.Lifetime)))))
	Check(k.t, id.Save(dir))
}

// keysIn returns the names and contents of an agent's files that hold tenants' keys.
func keysIn(dir string) (all string) {
	for _, pattern := range []string{"tenant.key*", "public/*"} {
		for _, path := range Must(filepath.Glob(filepath.Join(dir, pattern))) {
			all += filepath.Base(path) + "\n" + string(Must(os.ReadFile(path)))
		}
	}
	return all
}

// requireKeyRefusal checks that do fails, blames the KMC and not the server, and changes no key.
func requireKeyRefusal(t *testing.T, what, dir string, do func() error) {
	t.Helper()
	before := keysIn(dir)
	err := do()
	if err == nil || !strings.Contains(err.Error(), "KMC") || errors.Is(err, client.ErrDamaged) || errors.Is(err, client.ErrRollback) {
		t.Errorf("%s: got %v", what, err)
	}
	if keysIn(dir) != before {
		t.Errorf("%s: the agent's keys have changed", what)
	}
}
