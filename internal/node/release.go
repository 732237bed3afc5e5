package node

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

// A surplusPiece is one that the node stores, and that etcd's placement gives to another.
type surplusPiece struct {
	store.Placement
	// latest is the last version that the node has of it.
	latest *volume.SignedHead
}

// release deletes a surplus piece once its holder has proved that it has as much. etcd's word is not
// enough: after a restore it may name a node that was replaced long ago, and this may be the only copy.
func (n *Node) release(ctx context.Context, s *share) error {
	surplus := s.surplus
	if surplus.Piece < 0 || surplus.Piece >= len(s.placement.Holders) {
		return errOtherVolume
	}
	holder := s.placement.Holders[surplus.Piece]
	next := store.Placement{Piece: s.placement.PieceOf(n.name), Record: s.placement.Encode()}
	if err := n.checkSuccessor(ctx, holder, surplus); err != nil {
		refusal := fmt.Errorf("%s keeps its copy of piece %d until %s, which etcd names for it, proves that it has version %d; "+
			"if that node is lost, 'css cluster replace %s %s' uses this copy: %w", n.name, surplus.Piece+1, holder, surplus.latest.Version, holder, n.name, err)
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

// checkSuccessor audits a sample of the piece on its holder, whose history must have this node's
// latest version, or else a later one that the KMC has in its place.
func (n *Node) checkSuccessor(ctx context.Context, holder string, surplus *surplusPiece) error {
	if err := n.readMembers(ctx); err != nil {
		return err
	}
	own := surplus.latest
	p := n.peer(holder, own.ID)
	head := p.head(ctx, 0)
	if versionOf(head) < own.Version {
		return errors.Join(errors.New("it has shown no such version"), p.failure)
	}
	if !p.has(ctx, own.Version, own.Hash) {
		lodged, err := n.lodged(ctx, own.ID)
		if err != nil {
			return err
		}
		if lodged == nil || lodged.Version < own.Version || !p.has(ctx, lodged.Version, lodged.Hash) {
			return errors.New("it has another history")
		}
	}
	keys, err := n.server.KeysOf(ctx, head.Tenant, head.KeyEpoch)
	if err != nil {
		return err
	}
	verifier, err := challenge.NewVerifier(head.Bytes, keys...)
	if err != nil {
		return err
	}
	sample := challenge.Challenge{Seed: challenge.NewSeed(), Piece: surplus.Piece, Samples: samples}
	_, err = verifier.Audit(sample, func(c challenge.Challenge) (io.ReadCloser, error) { return p.prove(ctx, head, c) })
	return err
}
