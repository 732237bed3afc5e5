package kmc

import (
	"bytes"
	"context"

	"go.etcd.io/bbolt"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/boltdb"
	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/internal/wire"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

const firstEpoch = 1

type tenantRecord struct {
	ownKeys   bool
	epoch     uint32
	publicKey []byte
}

func (t *tenantRecord) encode() []byte {
	return append(wire.AppendUint(wire.AppendBool(nil, t.ownKeys), uint64(t.epoch)), t.publicKey...)
}

func readTenant(tx *bbolt.Tx, name string) (*tenantRecord, error) {
	b, err := boltdb.Get(boltdb.Bucket(tx, tenantsBucket), []byte(name))
	if b == nil {
		return nil, err
	}
	r := wire.NewReader(b)
	return &tenantRecord{r.Bool(), uint32(r.Uint()), r.Rest()}, r.Close()
}

// tenantSeed is the same at every enrolment, so a lost VM can read its data again.
func (s *Server) tenantSeed(name string, epoch uint32) [bls.SeedSize]byte {
	return digest.TenantSeed.Sum(wire.AppendUint(wire.AppendBytes(bytes.Clone(s.master[:]), name), uint64(epoch)))
}

// enrollTenant records a tenant's key, or checks that it is the recorded one:
// with another, the tenant could neither read nor audit what it has stored.
func (s *Server) enrollTenant(tx *bbolt.Tx, name string, ownKey []byte) (_ *pb.TenantKey, seed []byte, _ error) {
	t := &tenantRecord{ownKeys: len(ownKey) > 0, epoch: firstEpoch, publicKey: ownKey}
	if !t.ownKeys {
		issued := s.tenantSeed(name, t.epoch)
		seed, t.publicKey = issued[:], bls.NewSecretKey(issued).Public().Bytes()
	} else if _, err := bls.ParsePublicKey(ownKey); err != nil {
		return nil, nil, transport.Invalid(err)
	}
	switch known, err := readTenant(tx, name); {
	case err != nil:
		return nil, nil, err
	case known == nil:
		if err := boltdb.Put(boltdb.Bucket(tx, tenantsBucket), []byte(name), t.encode()); err != nil {
			return nil, nil, err
		}
	case bytes.Equal(known.publicKey, t.publicKey):
	case known.ownKeys:
		return nil, nil, status.Errorf(codes.FailedPrecondition,
			"the tenant %s has keys of its own; enrol with --key-file and the tenant.key of its first agent", name)
	default:
		return nil, nil, status.Errorf(codes.FailedPrecondition, "the tenant %s has keys from this KMC; enrol without --own-keys", name)
	}
	key, err := s.certify(name, t)
	return key, seed, err
}

func (s *Server) certify(name string, t *tenantRecord) (key *pb.TenantKey, err error) {
	key = &pb.TenantKey{Tenant: name, Epoch: t.epoch, PublicKey: t.publicKey}
	key.Endorsement, err = s.identity.Endorse(pki.KeyStatement(key))
	return key, err
}

func (s *Server) tenant(name string) (t *tenantRecord, err error) {
	if err := volume.CheckLabel("tenant", name); err != nil {
		return nil, transport.Invalid(err)
	}
	err = s.db.View(func(tx *bbolt.Tx) (err error) {
		t, err = readTenant(tx, name)
		return err
	})
	if t == nil && err == nil {
		err = status.Errorf(codes.NotFound, "no tenant %s has enrolled with this KMC", name)
	}
	return t, err
}

// GetTenantKey implements the service.
func (s *Server) GetTenantKey(_ context.Context, req *pb.GetTenantKeyRequest) (*pb.GetTenantKeyResponse, error) {
	t, err := s.tenant(req.GetTenant())
	if err != nil {
		return nil, err
	}
	key, err := s.certify(req.GetTenant(), t)
	return &pb.GetTenantKeyResponse{Key: key}, err
}
