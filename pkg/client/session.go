package client

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/erasure"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// A session is one operation on a volume.
type session struct {
	*Volume
	ctx     context.Context
	cancel  context.CancelFunc
	traffic *traffic
	ref     *pb.VolumeRef
	nodes   *remoteNodes
	upload  uploader
	links   map[endpoint]*link
	holding bool // garbage collection must spare what it uses
	// byNumber says that it only reads a version that the caller has named.
	byNumber bool
	synced   int // servers, of its last commit
	damage   *damageLog

	// These are set by refresh.
	shards  volume.Shards
	code    *erasure.Code // nil on a single server
	servers []*server     // by their pieces
	guide   *link         // any node, if the agent's server is in a cluster
	state   state
	history history
	head    *volume.SignedHead // the latest; nil if the volume does not exist
	keys    *keyring
	keysMu  *sync.Mutex     // for while the nodes of a cluster send their heads
	lodged  acknowledgement // the KMC's head
	revoked [][]byte        // key ids of servers
	kmcErr  error           // why freshness is not confirmed
	// kmcVersion is the KMC's latest, or nil if it has not said.
	kmcVersion *uint64
	// kmcRefusal is why the KMC, which is up, has not taken a head.
	kmcRefusal error

	// recovery is set instead if the next version is to end a rollback.
	recovery *recovery
}

func (v *Volume) newSession(ctx context.Context) (*session, error) {
	if err := cmp.Or(volume.CheckLabel("volume", v.id.Volume), volume.CheckLabel("tenant", v.id.Tenant)); err != nil {
		return nil, invalid(err)
	}
	c := v.client
	s := &session{Volume: v, ref: &pb.VolumeRef{Tenant: v.id.Tenant, Volume: v.id.Volume}}
	var err error
	if s.keys, err = c.keyring(v.id.Tenant); err != nil {
		return nil, err
	}
	s.ctx, s.cancel = context.WithCancel(ctx)
	s.traffic, s.links, s.keysMu = new(traffic), map[endpoint]*link{}, new(sync.Mutex)
	s.nodes = &remoteNodes{session: s, onLoss: func(l *server) { s.observeLoss(l) }}
	s.upload = uploader{session: s}
	s.damage = &damageLog{volume: v}
	s.dial(c.home()) // its handshake overlaps the call to the KMC
	reconnect(ctx, c.kmcConn)
	return s, nil
}

func (s *session) close() {
	s.cancel()
	s.damage.close()
}

// run calls do with a session that knows the latest head, and those back to the
// given version, if that is not zero.
func (v *Volume) run(ctx context.Context, version uint64, do func(*session) error) error {
	return v.withHold(ctx, func(s *session) error {
		s.byNumber = version != 0
		if err := s.refresh(version); err != nil {
			return err
		}
		read := cmp.Or(version, s.snapshot().Version)
		err := do(s)
		if volume.IsLost(err) || errors.Is(err, ErrDamaged) {
			// Even if the version has expired, a kept one may share what was not delivered.
			s.observeDamage()
			return s.unlessExpired(read, err)
		}
		return err
	})
}

// look is run for what an auditor may do too, which has no hold.
func (v *Volume) look(ctx context.Context, do func(*session) error) error {
	if !v.client.IsAuditor() {
		return v.run(ctx, 0, do)
	}
	s, err := v.newSession(ctx)
	if err != nil {
		return err
	}
	defer s.close()
	if err := s.refresh(0); err != nil {
		return err
	}
	return do(s)
}

// withHold calls do with a session during which the server collects nothing that it needs.
func (v *Volume) withHold(ctx context.Context, do func(*session) error) error {
	if err := v.client.mustBeTenant(); err != nil {
		return err
	}
	s, err := v.newSession(ctx)
	if err != nil {
		return err
	}
	defer s.close()
	s.holding = true
	if err = do(s); err == nil {
		s.warnOfAbsences()
	}
	if volume.IsLost(err) && !errors.Is(err, ErrDamaged) {
		err = errorf(ErrDamaged, "%w: %w; 'tvm-agent audit --full' shows what is affected", ErrDamaged, err)
	}
	if errors.Is(err, ErrDamaged) {
		s.observeDamage()
	}
	return err
}

// unlessExpired returns the damage, unless the tenant has signed a head that lets the version go.
// The hold ends if the server restarts, and then the version may have gone by right.
func (s *session) unlessExpired(version uint64, damage error) error {
	if version == 0 || s.head == nil {
		return damage
	}
	mayExpire := hasRetention(s.head)
	err := s.refresh(0)
	mayExpire = mayExpire || hasRetention(s.lodged.head) // another agent may have set one meanwhile
	switch {
	case err == nil && s.head != nil && !s.head.Kept.Has(version):
		return errorf(ErrNotFound, "version %d expired while it was in use; run the command again", version)
	case mayExpire && errors.Is(err, ErrUnreachable):
		return errorf(ErrUnreachable, "%s did not deliver all of version %d, and whether that has expired is not known; run the command again: %s", s.peer(), version, err.Error())
	}
	return damage
}

func hasRetention(head *volume.SignedHead) bool {
	return head != nil && head.Kept.Retention != volume.Retention{}
}

func (s *session) snapshot() Snapshot {
	snapshot := Snapshot{Version: versionOf(s.head), Fresh: s.kmcErr == nil}
	if s.kmcVersion != nil && *s.kmcVersion < snapshot.Version {
		snapshot.KMCBehind = snapshot.Version - *s.kmcVersion
	}
	if s.shards.Spread() && s.synced > 0 {
		snapshot.NodesSynced, snapshot.NodesTotal = s.synced, len(s.servers)
	}
	return snapshot
}

// at returns the head of a version that refresh was told of. Zero is the latest.
func (s *session) at(version uint64) (*volume.SignedHead, error) {
	switch head := s.history.at(version); {
	case s.head == nil:
		if err := s.checkNeverStored(); err != nil {
			return nil, err
		}
		return nil, errorf(ErrNotFound, "the volume %s is empty: nothing has been stored in it", s.id.Volume)
	case version == 0:
		return s.head, nil
	case version > s.head.Version && s.kmcErr != nil:
		return nil, errorf(ErrUnreachable, "%s has no version %d of the volume %s, and the KMC can't confirm that: %w", s.peer(), version, s.id.Volume, s.kmcErr)
	case version > s.head.Version:
		return nil, errorf(ErrNotFound, "the volume %s has no version %d; its latest is %d", s.id.Volume, version, s.head.Version)
	case !s.head.Kept.Has(version):
		return nil, errorf(ErrNotFound, "version %d of the volume %s is no longer kept; 'tvm-agent log' lists those that are", version, s.id.Volume)
	case head == nil:
		return nil, errorf(ErrDamaged, "%s withholds version %d", s.peer(), version)
	default:
		return head, nil
	}
}

// checkAbsence returns nil if a volume with no head may be called empty. Any other
// name than the default is more likely a typing error.
func (s *session) checkAbsence() error {
	if err := s.checkNeverStored(); err != nil {
		return err
	}
	if s.id.Volume != DefaultVolume {
		return errorf(ErrNotFound, "there is no volume %s: it is empty until the first put", s.id.Volume)
	}
	return nil
}

// checkNeverStored returns an error unless a volume with no head is known never to have had one.
func (s *session) checkNeverStored() error {
	if s.kmcErr != nil {
		return s.absenceUnconfirmed()
	}
	existing, err := s.client.volumesAtEnrolment()
	if err != nil {
		return err
	}
	if slices.Contains(existing, s.id.Volume) {
		return errorf(ErrUnreachable, "the volume %s existed when this agent enrolled, and now neither %s nor the KMC knows it; "+
			"if they were restored from backups, run 'tvm-agent recover' on an agent that has used it, or store the files again", s.id.Volume, s.peer())
	}
	return nil
}

func (s *session) absenceUnconfirmed() error {
	return errorf(ErrUnreachable, "the server has no volume %s, and the KMC can't confirm that: %w", s.id.Volume, s.kmcErr)
}

func (s *session) notFound(name string, head *volume.SignedHead) error {
	return errorf(ErrNotFound, "version %d of the volume %s has no %q; 'tvm-agent ls' lists what it has", head.Version, s.id.Volume, name)
}
