package css

import (
	"context"
	"slices"
	"time"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

const (
	// kmcPoll is how old what the server knows of grants and identities may be, while the KMC answers.
	kmcPoll     = 4 * time.Second
	revokedNote = "revoked"
)

// Readable is transport.ReadableVolume, with the grants that the KMC has told this server of.
func (s *Server) Readable(ctx context.Context, ref *pb.VolumeRef) (volume.ID, error) {
	if transport.Caller(ctx).Role == pki.Tenant {
		return s.own(ctx, ref)
	}
	id, err := transport.ReadableVolume(ctx, ref, func(ctx context.Context, auditor string) ([]*volume.SignedGrant, error) {
		return s.grants.of(ctx, auditor, volume.ID{Tenant: ref.GetTenant(), Volume: ref.GetVolume()})
	})
	if transport.Caller(ctx).Role == pki.Server && err == nil {
		return id, s.checkPeer(ctx, id)
	}
	return id, err
}

func (s *Server) loadRevoked() {
	note, _ := s.store.Note(revokedNote) // if it is damaged, the next poll brings the list
	s.setRevoked(note)
}

func (s *Server) setRevoked(keys []byte) {
	revoked := map[pki.KeyID]bool{}
	for key := range slices.Chunk(keys, len(pki.KeyID{})) {
		var id pki.KeyID
		copy(id[:], key)
		revoked[id] = true
	}
	s.revoked.Store(&revoked)
}

// pollRevoked only ever adds, so a KMC that was restored from a backup lets nobody back in.
func (s *Server) pollRevoked(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, kmcWait)
	defer cancel()
	resp, err := s.kmc.ListRevoked(ctx, &pb.ListRevokedRequest{})
	known := *s.revoked.Load()
	news := slices.DeleteFunc(resp.GetKeyIds(), func(key []byte) bool { return len(key) != len(pki.KeyID{}) || known[pki.KeyID(key)] })
	if len(news) == 0 {
		return transport.Explain("the KMC", err)
	}
	keys := slices.Concat(news...)
	for key := range known {
		keys = append(keys, key[:]...)
	}
	s.setRevoked(keys)
	s.config.Log.Info("identities were revoked", "count", len(news))
	return s.store.PutNote(revokedNote, keys)
}
