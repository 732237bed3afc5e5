// Package localtest gives a test real servers in its own process, and parties that
// have enrolled with them.
package localtest

import (
	"crypto/tls"
	"testing"
	"time"

	"google.golang.org/grpc"

	"github.com/holdfast-pdp/holdfast/internal/local"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

// Check ends the test if err is not nil.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Must returns value, and panics if err is not nil. It is for a test's own set-up.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// Start starts servers that stop with the test.
func Start(t testing.TB, options store.Options) *local.Servers {
	t.Helper()
	servers, err := local.Start(t.Context(), local.Config{Dir: t.TempDir(), Create: true, Store: options})
	Check(t, err)
	t.Cleanup(func() { Check(t, servers.Close()) })
	return servers
}

// A Party has enrolled, and calls the servers without the client library.
type Party struct {
	*pki.Identity
	Key      *bls.SecretKey // of a tenant
	KMC, CSS *grpc.ClientConn
}

// Enroll enrols a party.
func Enroll(t testing.TB, servers *local.Servers, role pki.Role, name string) *Party {
	t.Helper()
	token := Must(pki.ParseToken(Must(servers.Token(pki.Party{Role: role, Name: name}))))
	id, resp, err := transport.Enroll(t.Context(), t.TempDir(), servers.KMC.Address, token, nil)
	Check(t, err)
	p := &Party{
		Identity: id,
		KMC:      Dial(t, servers.KMC.Address, id.ClientTLS(pki.TheKMC)),
		CSS:      Dial(t, servers.CSS.Address, id.ClientTLS(pki.Party{Role: pki.Server})),
	}
	if role == pki.Tenant {
		p.Key = bls.NewSecretKey([bls.SeedSize]byte(resp.GetTenantSeeds()[0]))
	}
	return p
}

// Dial returns a connection that closes with the test.
func Dial(t testing.TB, address string, config *tls.Config) *grpc.ClientConn {
	t.Helper()
	conn, err := transport.Dial(address, config)
	Check(t, err)
	t.Cleanup(func() { Check(t, conn.Close()) })
	return conn
}

// Eventually waits for what a background job is to bring about. The limit only ends a
// test that hangs.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(90 * time.Second); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
