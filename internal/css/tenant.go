package css

import (
	"context"
	"crypto/x509"
	"errors"
	"sync"

	"golang.org/x/sync/semaphore"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/boltdb"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

// maxUploads bounds the memory that one tenant's uploads take.
const maxUploads = 16

var errNoPowers = errors.New("the server lacks the tenant's powers for this block size; any put or audit by the tenant sends them")

// A tenant is what the server keeps in memory of one tenant.
type tenant struct {
	name    string
	uploads *semaphore.Weighted

	mu     sync.Mutex
	key    *bls.PublicKey
	powers *bls.Powers
}

func (s *Server) tenant(name string) *tenant {
	t, _ := s.tenants.LoadOrStore(name, &tenant{name: name, uploads: semaphore.NewWeighted(maxUploads)})
	return t.(*tenant)
}

// storedKey returns nil if the store has no sound key for the tenant.
func storedKey(st *store.Store, ca *x509.Certificate, name string) (*bls.PublicKey, error) {
	b, err := st.Key(name)
	if err != nil && !errors.Is(err, boltdb.ErrCorrupt) {
		return nil, err
	}
	var certified pb.TenantKey
	if proto.Unmarshal(b, &certified) != nil {
		return nil, nil //nolint:nilerr // the KMC has a good copy
	}
	key, _ := pki.CheckTenantKey(&certified, ca, name)
	return key, nil
}

// storedPowers returns nil if the store has no sound powers for the tenant.
func storedPowers(st *store.Store, name string) (*bls.Powers, error) {
	b, err := st.Powers(name)
	if err != nil && !errors.Is(err, boltdb.ErrCorrupt) {
		return nil, err
	}
	powers, _ := bls.ParsePowers(b) // the tenant can send them again
	return powers, nil
}

// keyOf returns a tenant's public key. It asks the KMC only once, so that known
// tenants can work while the KMC is down.
func (s *Server) keyOf(ctx context.Context, name string) (_ *bls.PublicKey, err error) {
	t := s.tenant(name)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.key == nil {
		t.key, err = storedKey(s.store, s.identity.Authority, name)
	}
	if t.key == nil && err == nil {
		t.key, err = s.fetchKey(ctx, name)
	}
	return t.key, err
}

func (s *Server) fetchKey(ctx context.Context, name string) (*bls.PublicKey, error) {
	ctx, cancel := context.WithTimeout(ctx, kmcWait)
	defer cancel()
	resp, err := s.kmc.GetTenantKey(ctx, &pb.GetTenantKeyRequest{Tenant: name}, grpc.WaitForReady(true))
	if err != nil {
		return nil, transport.Explain("the KMC, which the server must ask for a new tenant's key", err)
	}
	key, err := pki.CheckTenantKey(resp.GetKey(), s.identity.Authority, name)
	if err != nil {
		return nil, err
	}
	b, err := proto.Marshal(resp.GetKey())
	if err == nil {
		err = s.store.PutKey(name, b)
	}
	if err != nil {
		return nil, err
	}
	return key, nil
}

// powersOf returns a tenant's powers, if they cover blocks of the given size.
func (s *Server) powersOf(name string, blockSize int) (_ *bls.Powers, err error) {
	t := s.tenant(name)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.powers == nil {
		t.powers, err = storedPowers(s.store, name)
	}
	if err == nil && (t.powers == nil || t.powers.BlockSize() < blockSize) {
		return nil, errNoPowers
	}
	return t.powers, err
}

// PutPowers implements the service.
func (s *Server) PutPowers(ctx context.Context, req *pb.PutPowersRequest) (*pb.PutPowersResponse, error) {
	t := s.tenant(transport.Caller(ctx).Name)
	key, err := s.keyOf(ctx, t.name)
	if err != nil {
		return nil, err
	}
	powers, err := bls.ParsePowers(req.GetPowers())
	if err != nil {
		return nil, transport.Invalid(err)
	}
	// Powers only ever grow, or blocks that are stored could no longer be proved.
	if _, err := s.powersOf(t.name, powers.BlockSize()); !errors.Is(err, errNoPowers) {
		return &pb.PutPowersResponse{}, err
	}
	if err := key.CheckPowers(powers); err != nil {
		return nil, transport.Invalid(err)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.powers == nil || t.powers.BlockSize() < powers.BlockSize() {
		if err := s.store.PutPowers(t.name, req.GetPowers()); err != nil {
			return nil, err
		}
		t.powers = powers
	}
	return &pb.PutPowersResponse{}, nil
}
