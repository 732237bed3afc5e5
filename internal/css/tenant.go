package css

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"sync"

	"golang.org/x/sync/semaphore"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/boltdb"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

// These bound the memory that one tenant takes.
const (
	maxUploads = 16
	maxVolumes = 10_000
)

var errNoPowers = errors.New("the server lacks the tenant's powers for this block size; any put or audit by the tenant sends them")

// A tenant is what the server keeps in memory of one tenant.
type tenant struct {
	name    string
	uploads *semaphore.Weighted
	// recovering bounds the heads that the tenant has in memory.
	recovering sync.Mutex

	mu     sync.Mutex
	keys   volume.Keys
	powers map[uint32]*bls.Powers // by epoch

	naming sync.Mutex
	// volumes are those in the store, and all that the tenant has asked about since the start.
	volumes map[string]bool
}

// own is transport.OwnVolume, within the tenant's number of volumes.
func (s *Server) own(ctx context.Context, ref *pb.VolumeRef) (volume.ID, error) {
	id, err := transport.OwnVolume(ctx, ref)
	if err != nil {
		return id, err
	}
	t := s.tenant(id.Tenant)
	t.naming.Lock()
	defer t.naming.Unlock()
	if t.volumes == nil {
		t.volumes = map[string]bool{}
		stored, _ := s.store.Volumes() // damage is for the request itself to meet
		for _, v := range stored {
			if v.Tenant == id.Tenant {
				t.volumes[v.Volume] = true
			}
		}
	}
	if !t.volumes[id.Volume] && len(t.volumes) >= maxVolumes {
		return id, status.Errorf(codes.ResourceExhausted, "a tenant may name %d volumes on one server; use one that exists", maxVolumes)
	}
	t.volumes[id.Volume] = true
	return id, nil
}

func (s *Server) tenant(name string) *tenant {
	t, _ := s.tenants.LoadOrStore(name, &tenant{name: name, uploads: semaphore.NewWeighted(maxUploads), powers: map[uint32]*bls.Powers{}})
	return t.(*tenant)
}

// storedKeys returns nil if the store has no sound keys for the tenant.
func storedKeys(st *store.Store, ca *x509.Certificate, name string) (volume.Keys, error) {
	b, err := st.Key(name)
	if err != nil && !errors.Is(err, boltdb.ErrCorrupt) {
		return nil, err
	}
	var certified pb.TenantKeys
	_ = proto.Unmarshal(b, &certified) // the check fails too, and the KMC has a good copy
	keys, _ := pki.CheckTenantKeys(&certified, ca, name)
	return keys, nil
}

// storedPowers returns nil if the store has no sound powers for the key.
func storedPowers(st *store.Store, name string, epoch uint32) (*bls.Powers, error) {
	b, err := st.Powers(name, epoch)
	if err != nil && !errors.Is(err, boltdb.ErrCorrupt) {
		return nil, err
	}
	powers, _ := bls.ParsePowers(b) // the tenant can send them again
	return powers, nil
}

// KeysOf returns a tenant's public keys, up to an epoch at least. It asks the KMC only
// for one that it has not seen, so that known tenants can work while the KMC is down.
func (s *Server) KeysOf(ctx context.Context, name string, epoch uint32) (_ volume.Keys, err error) {
	t := s.tenant(name)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.keys == nil {
		t.keys, err = storedKeys(s.store, s.identity.Authority, name)
	}
	if int(epoch) > len(t.keys) && err == nil {
		err = s.fetchKeys(ctx, t)
	}
	if int(epoch) > len(t.keys) && err == nil {
		err = transport.Invalid(fmt.Errorf("the tenant %s has no key of epoch %d", name, epoch))
	}
	return t.keys, err
}

func (s *Server) fetchKeys(ctx context.Context, t *tenant) error {
	ctx, cancel := context.WithTimeout(ctx, kmcWait)
	defer cancel()
	resp, err := s.kmc.GetTenantKeys(ctx, &pb.GetTenantKeysRequest{Tenant: t.name}, grpc.WaitForReady(true))
	if err != nil {
		return transport.Explain("the KMC, which the server must ask for a new key", err)
	}
	keys, certified, err := pki.AcceptTenantKeys(resp.GetKeys(), s.identity.Authority, t.name, t.keys)
	if err != nil {
		return status.Error(codes.FailedPrecondition, err.Error())
	}
	if len(keys) <= len(t.keys) { // a KMC that was restored may know fewer
		return nil
	}
	b, err := proto.Marshal(certified)
	if err != nil {
		return err
	}
	if err := s.store.PutKey(t.name, b); err != nil {
		return err
	}
	t.keys = keys
	return nil
}

// PowersOf returns the powers of a tenant's key, if they cover blocks of the given size.
func (s *Server) PowersOf(name string, epoch uint32, blockSize int) (_ *bls.Powers, err error) {
	t := s.tenant(name)
	t.mu.Lock()
	defer t.mu.Unlock()
	powers := t.powers[epoch]
	if powers == nil {
		if powers, err = storedPowers(s.store, name, epoch); powers != nil {
			t.powers[epoch] = powers
		}
	}
	if err == nil && (powers == nil || powers.BlockSize() < blockSize) {
		return nil, errNoPowers
	}
	return powers, err
}

// coverage returns, for each key epoch, the longest block that can be proved.
func (s *Server) coverage(ctx context.Context, name string) (sizes []uint32, _ error) {
	keys, err := s.KeysOf(ctx, name, 0)
	for i := 0; i < len(keys) && err == nil; i++ {
		var powers *bls.Powers
		if powers, err = s.PowersOf(name, uint32(i+1), 0); errors.Is(err, errNoPowers) {
			sizes, err = append(sizes, 0), nil
		} else if err == nil {
			sizes = append(sizes, uint32(powers.BlockSize()))
		}
	}
	return sizes, err
}

// CheckTags checks a sum of blocks, none longer than longest, and of their tags.
func (s *Server) CheckTags(ctx context.Context, name string, epoch uint32, tags *bls.Aggregate, longest int) error {
	keys, err := s.KeysOf(ctx, name, epoch)
	if err != nil {
		return err
	}
	powers, err := s.PowersOf(name, epoch, longest)
	if err != nil {
		return err
	}
	return transport.Invalid(keys.Of(epoch).CheckTags(tags, powers))
}

// PutPowers implements the service.
func (s *Server) PutPowers(ctx context.Context, req *pb.PutPowersRequest) (*pb.PutPowersResponse, error) {
	return &pb.PutPowersResponse{}, s.AcceptPowers(ctx, transport.Caller(ctx).Name, max(req.GetKeyEpoch(), 1), req.GetPowers())
}

// AcceptPowers checks and stores a tenant's powers.
func (s *Server) AcceptPowers(ctx context.Context, name string, epoch uint32, encoded []byte) error {
	t := s.tenant(name)
	keys, err := s.KeysOf(ctx, t.name, epoch)
	if err != nil {
		return err
	}
	powers, err := bls.ParsePowers(encoded)
	if err != nil {
		return transport.Invalid(err)
	}
	// Powers only ever grow, or blocks that are stored could no longer be proved.
	if _, err := s.PowersOf(t.name, epoch, powers.BlockSize()); !errors.Is(err, errNoPowers) {
		return err
	}
	if err := keys.Of(epoch).CheckPowers(powers); err != nil {
		return transport.Invalid(err)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if old := t.powers[epoch]; old == nil || old.BlockSize() < powers.BlockSize() {
		if err := s.store.PutPowers(t.name, epoch, encoded); err != nil {
			return err
		}
		t.powers[epoch] = powers
	}
	return nil
}
