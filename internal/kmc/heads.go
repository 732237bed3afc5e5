package kmc

import (
	"bytes"
	"context"
	"time"

	"go.etcd.io/bbolt"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/boltdb"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// GetHead implements the service.
func (s *Server) GetHead(ctx context.Context, req *pb.GetHeadRequest) (resp *pb.GetHeadResponse, _ error) {
	id, err := transport.ReadableVolume(ctx, req.GetVolume(), s.grantsOf)
	if err != nil {
		return nil, err
	}
	role := transport.Caller(ctx).Role
	err = s.db.View(func(tx *bbolt.Tx) (err error) {
		resp, err = readLatest(tx, id)
		if err != nil || role != pki.Tenant || req.GetAgeSeconds() == 0 {
			return err
		}
		aged, err := agedVersion(tx, resp.GetHead(), req.GetAgeSeconds(), time.Now())
		resp.AgedVersion = &aged
		return err
	})
	if err != nil {
		return nil, err
	}
	if role == pki.Server {
		return s.headForServer(ctx, resp, req.GetKnownHead())
	}
	t, err := s.tenant(id.Tenant)
	if err != nil {
		return nil, err
	}
	resp.KeyEpoch = uint32(len(t.publicKeys))
	resp.RevokedServers, err = s.revoked(string(pki.Server))
	return resp, err
}

// ListVolumes implements the service.
func (s *Server) ListVolumes(ctx context.Context, _ *pb.ListVolumesRequest) (*pb.ListVolumesResponse, error) {
	resp, prefix := new(pb.ListVolumesResponse), transport.Caller(ctx).Name+"/"
	return resp, s.each(latestBucket, prefix, func(key string, _ []byte) error {
		resp.Volumes = append(resp.Volumes, key[len(prefix):])
		return nil
	})
}

// each visits the records whose keys begin with prefix.
func (s *Server) each(bucket, prefix string, visit func(key string, value []byte) error) error {
	return s.db.View(func(tx *bbolt.Tx) error {
		cursor := boltdb.Bucket(tx, bucket).Cursor()
		for key, record := cursor.Seek([]byte(prefix)); key != nil && bytes.HasPrefix(key, []byte(prefix)); key, record = cursor.Next() {
			value, err := boltdb.Value(key, record)
			if err == nil {
				err = visit(string(key), value)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

func readLatest(tx *bbolt.Tx, id volume.ID) (*pb.GetHeadResponse, error) {
	b, err := boltdb.Find(boltdb.Bucket(tx, latestBucket), []byte(id.Path()))
	if err != nil {
		return nil, err
	}
	latest := new(pb.GetHeadResponse)
	return latest, proto.UnmarshalOptions{DiscardUnknown: true}.Unmarshal(b, latest)
}

// ListHeads implements the service.
func (s *Server) ListHeads(ctx context.Context, req *pb.ListHeadsRequest) (*pb.ListHeadsResponse, error) {
	id, err := transport.OwnVolume(ctx, req.GetVolume())
	if err != nil {
		return nil, err
	}
	resp := new(pb.ListHeadsResponse)
	return resp, s.db.View(func(tx *bbolt.Tx) error {
		for version := req.GetFromVersion(); len(resp.Heads) < volume.MaxChain; version++ {
			head, err := boltdb.Find(boltdb.Bucket(tx, headsBucket, id.Path()), boltdb.Number(version))
			if head == nil {
				return err
			}
			resp.Heads = append(resp.Heads, head)
		}
		return nil
	})
}

// LodgeHeads implements the service.
func (s *Server) LodgeHeads(ctx context.Context, req *pb.LodgeHeadsRequest) (*pb.LodgeHeadsResponse, error) {
	id, err := transport.OwnVolume(ctx, req.GetVolume())
	if err != nil {
		return nil, err
	}
	chain, err := volume.ParseChain(id, req.GetHeads())
	if err != nil {
		return nil, transport.Invalid(err)
	}
	last := chain[len(chain)-1]
	receipt, err := s.checkHead(last, req.GetReceipt())
	if err != nil {
		return nil, err
	}
	record, err := proto.Marshal(&pb.GetHeadResponse{Head: last.Bytes, Receipt: receipt})
	if err != nil {
		return nil, err
	}
	return &pb.LodgeHeadsResponse{}, s.db.Update(func(tx *bbolt.Tx) error { return extend(tx, chain, record) })
}

// checkHead checks both signatures, and returns the receipt to keep. Without a receipt, a
// tenant could lodge a head that the server never saw, and have it accused of a rollback.
func (s *Server) checkHead(head *volume.SignedHead, receipt *pb.Endorsement) (*pb.Endorsement, error) {
	t, err := s.tenant(head.Tenant)
	if err != nil {
		return nil, err
	}
	if err := head.Verify(t.key(head.KeyEpoch)...); err != nil {
		return nil, transport.Invalid(err)
	}
	receipt, _, err = pki.Receipt(head.Hash).Accept(receipt, s.authority.Certificate, pki.Party{Role: pki.Server})
	return receipt, transport.Invalid(err)
}

// extend records the heads of chain that are new. Those that are not must match.
func extend(tx *bbolt.Tx, chain []*volume.SignedHead, record []byte) error {
	id := chain[0].ID
	stored, err := readLatest(tx, id)
	if err != nil {
		return err
	}
	var latest *volume.SignedHead
	if len(stored.GetHead()) > 0 {
		if latest, err = volume.ParseHead(stored.GetHead()); err != nil {
			return err
		}
	}
	heads, err := boltdb.MakeBucket(tx, headsBucket, id.Path())
	if err != nil {
		return err
	}
	for _, head := range chain {
		known, err := boltdb.Find(heads, boltdb.Number(head.Version))
		switch {
		case err != nil:
			return err
		case latest == nil && head.Version == 1, latest != nil && head.Follows(latest):
			latest = head
			if err := boltdb.Put(heads, boltdb.Number(head.Version), head.Bytes); err != nil {
				return err
			}
			if err := recordTime(tx, head, time.Now()); err != nil {
				return err
			}
		case latest == nil || head.Version > latest.Version+1:
			return status.Errorf(codes.FailedPrecondition, "the KMC lacks heads before version %d", head.Version)
		case head.Version > latest.Version || !bytes.Equal(known, head.Bytes):
			return status.Errorf(codes.Aborted, "version %d of %s is not on the history that the KMC has recorded", head.Version, id.Path())
		}
	}
	if latest != chain[len(chain)-1] {
		return nil
	}
	return boltdb.Put(boltdb.Bucket(tx, latestBucket), []byte(id.Path()), record)
}
