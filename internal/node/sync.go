package node

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/cluster"
	"github.com/holdfast-pdp/holdfast/internal/css"
	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// A share is a volume as this node and etcd have it.
type share struct {
	store.Volume
	// decided is nil if etcd does not answer.
	decided *cluster.Volume
	// placement is the later of etcd's and the node's own, or nil if there is none.
	placement *cluster.Placement
	piece     int // or store.Gone
	// surplus is set while the node still stores a piece that the placement gives to another. It
	// then takes no part in the volume.
	surplus *surplusPiece
}

// Sync implements css.Cluster.
func (n *Node) Sync(ctx context.Context, id volume.ID) (*pb.Decision, error) {
	s, err := n.sync(ctx, id)
	if err != nil || s.decided == nil || s.placement == nil {
		return nil, err
	}
	if head := s.decided.Head; head != nil {
		return &pb.Decision{Version: head.Version, Hash: head.Hash[:]}, nil
	}
	return new(pb.Decision), nil
}

// sync adopts etcd's placement, and its head if all that this reaches is here.
func (n *Node) sync(ctx context.Context, id volume.ID) (*share, error) {
	s := &share{Volume: n.store.Volume(id)}
	s.decided, _ = n.read(ctx, id) // reads and audits go on without it
	if err := n.adopt(s); err != nil || s.decided == nil || s.placement == nil {
		return s, err
	}
	if s.placement != s.decided.Placement {
		if n.registry.Place(ctx, s.decided, s.placement) == nil {
			n.config.Log.Warn("etcd had lost a placement, and has been given this node's copy", "tenant", id.Tenant, "volume", id.Volume)
		}
		if s.decided, _ = n.read(ctx, id); s.decided == nil {
			return s, nil
		}
	}
	latest, err := s.Latest()
	head := s.decided.Head
	if err != nil || head == nil || s.piece == store.Gone || head.Previous != hashOf(latest) {
		return s, err
	}
	// If either fails, the mender will too, and say why.
	if s.Try(head.Previous, []*volume.SignedHead{head}) == nil && n.verify(ctx, s, head) == nil {
		_ = s.Commit(head.Previous, head)
	}
	return s, nil
}

func hashOf(head *volume.SignedHead) digest.Hash {
	if head == nil {
		return digest.Hash{}
	}
	return head.Hash
}

// verify checks a head from etcd as one from a tenant.
func (n *Node) verify(ctx context.Context, s *share, head *volume.SignedHead) error {
	if head.Params.Shards != s.placement.Shards() {
		return transport.Invalid(fmt.Errorf("the volume %s is placed for the shards %v, and its head has %v", head.Path(), s.placement.Shards(), head.Params.Shards))
	}
	keys, err := n.server.KeysOf(ctx, head.Tenant, head.KeyEpoch)
	if err != nil {
		return err
	}
	return head.Verify(keys...)
}

// adopt settles on a placement, and stores it if it concerns this node.
func (n *Node) adopt(s *share) error {
	if s.decided != nil && s.decided.Placement != nil { // which bounds the locks
		defer n.lockPlacement(s.ID())()
	}
	stored, err := s.Placement()
	own, _ := cluster.ParsePlacement(stored.Record)
	if s.placement, s.piece = own, stored.Piece; own == nil {
		s.piece = store.Gone
	}
	if s.decided == nil || s.decided.Placement == nil {
		return err
	}
	next, corrupt := s.decided.Placement, err != nil
	if own != nil && own.ID == next.ID && own.Generation > next.Generation {
		return nil
	}
	if own == nil && !corrupt || own != nil && own.ID != next.ID {
		if latest, err := s.Latest(); latest != nil || err != nil {
			return cmp.Or(err, errOtherVolume)
		}
	}
	s.placement, s.piece = next, next.PieceOf(n.name)
	if latest, _ := s.Latest(); own != nil && s.piece != stored.Piece && latest != nil {
		s.surplus = &surplusPiece{stored, latest}
		s.piece = store.Gone
		return nil
	}
	if record := next.Encode(); !bytes.Equal(record, stored.Record) && (own != nil || corrupt || s.piece != store.Gone) {
		return s.Place(store.Placement{Piece: s.piece, Record: record})
	}
	return nil
}

// lockPlacement keeps others from changing the node's copy of a placement.
func (n *Node) lockPlacement(id volume.ID) (unlock func()) {
	value, _ := n.adopting.LoadOrStore(id, new(sync.Mutex))
	lock := value.(*sync.Mutex)
	lock.Lock()
	return lock.Unlock
}

// has reports whether the node's own history has a head. It holds for nil.
func (s *share) has(head *volume.SignedHead) bool {
	return head == nil || s.hasVersion(head.Version, head.Hash)
}

func (s *share) hasVersion(version uint64, hash digest.Hash) bool {
	heads, _, _ := s.Heads(version, 1) // on an error it is not known to
	return len(heads) == 1 && heads[0].Hash == hash
}

// mayCollect spares a node that may be behind: what it has been sent would look like garbage.
// It must not adopt a placement, which would wait for the collection.
func (n *Node) mayCollect(ctx context.Context, id volume.ID) error {
	s := &share{Volume: n.store.Volume(id)}
	if stored, err := s.Placement(); stored.Record == nil || stored.Piece == store.Gone {
		return err
	}
	decided, err := n.read(ctx, id)
	if err == nil && !s.has(decided.Head) {
		err = status.Errorf(codes.Unavailable, "it collects nothing of %s until it has caught up", id.Path())
	}
	return err
}

// Commit implements css.Cluster.
func (n *Node) Commit(ctx context.Context, c css.Change) error {
	head := c.Head()
	for {
		s, err := n.sync(ctx, head.ID)
		if err == nil {
			err = n.admit(ctx, s, c)
		}
		if err != nil || c.Trial {
			return err
		}
		if decided := s.decided.Head; decided == nil || decided.Version < head.Version {
			// A node that has handed its piece over since the trial has dropped the upload too.
			if ready := slices.DeleteFunc(slices.Clone(s.placement.Holders), func(name string) bool { return !slices.Contains(c.Ready, name) }); len(ready) < head.Params.Shards.ToWrite() {
				return status.Errorf(codes.Unavailable, "only %d of the nodes that now hold %s have version %d; run the command again", len(ready), head.Path(), head.Version)
			}
			err = n.registry.Decide(ctx, s.decided, head)
		}
		if err == nil {
			return s.Commit(c.Replaces, c.Chain...)
		} else if !errors.Is(err, cluster.ErrChanged) {
			return err
		}
	}
}

// admit returns nil if the node can store a chain, and etcd has chosen it or still may.
func (n *Node) admit(ctx context.Context, s *share, c css.Change) error {
	head := c.Head()
	switch {
	case s.decided == nil:
		return errCutOff
	case s.piece == store.Gone || !slices.Contains(s.placement.Holders, n.name):
		return status.Errorf(codes.FailedPrecondition, "it holds no piece of %s", head.Path())
	case head.Params.Shards != s.placement.Shards():
		return transport.Invalid(fmt.Errorf("the volume %s is placed for the shards %v", head.Path(), s.placement.Shards()))
	}
	decided, err := s.decided.Head, s.Try(c.Replaces, c.Chain)
	latest, _ := s.Latest() // Try has met any error
	taken := func(by *volume.SignedHead) bool {
		return by != nil && by.Version >= head.Version && by.Hash != head.Hash
	}
	switch {
	case s.has(head) && s.has(decided):
		return nil
	case taken(decided) || taken(latest) && !s.has(head):
		return store.ErrConflict
	case errors.Is(err, store.ErrConflict), !s.has(decided) && !volume.ContainsHead(c.Chain, decided.Hash) && !n.isAbandoned(ctx, s, decided):
		return status.Errorf(codes.Unavailable, "it is catching up with %s", head.Path())
	}
	return err
}
