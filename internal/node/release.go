package node

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/holdfast-pdp/holdfast/internal/store"
)

// A surplusPiece is one that the node stores, and that etcd's placement gives to another.
type surplusPiece struct {
	store.Placement
	// version is the latest that the node has of it.
	version uint64
}

// release deletes a surplus piece once its holder shows that it has as much. etcd's word is not
// enough: after a restore it may name a node that was replaced long ago, and this may be the only copy.
func (n *Node) release(ctx context.Context, s *share) error {
	surplus := s.surplus
	if s.decided.Version() < surplus.version {
		return nil // etcd has lost a head, and the watch brings the volume back after the recovery
	}
	if err := n.readMembers(ctx); err != nil {
		return err
	}
	if surplus.Piece < 0 || surplus.Piece >= len(s.placement.Holders) {
		return errOtherVolume
	}
	holder := s.placement.Holders[surplus.Piece]
	next := store.Placement{Piece: s.placement.PieceOf(n.name), Record: s.placement.Encode()}
	if versionOf(n.peer(holder, s.ID()).head(ctx, 0)) < surplus.version {
		refusal := fmt.Errorf("%s keeps its copy of piece %d until %s, which etcd names for it, is up and has version %d; "+
			"if that node is lost, 'css cluster replace %s %s' uses this copy", n.name, surplus.Piece+1, holder, surplus.version, holder, n.name)
		if next.Piece == store.Gone {
			return refusal
		}
		// A drain is waiting for this node to take another piece.
		return errors.Join(refusal, n.reportError(ctx, s, refusal.Error()))
	}
	defer n.chores.add(s.ID(), false) // it may have that other piece to fetch
	defer n.lockPlacement(s.ID())()
	stored, err := s.Placement()
	if err != nil || !bytes.Equal(stored.Record, surplus.Record) { // it has been given the piece again meanwhile
		return err
	}
	return s.Place(next)
}
