package cluster

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

const drainPoll = 250 * time.Millisecond

// A Drain has every piece of one node rebuilt on other nodes.
type Drain struct {
	From string
	// To, if set, gets the piece of every volume of which it has none yet.
	To string
	// AbandonUnsharded goes on although From has volumes that will not move.
	AbandonUnsharded bool
}

// ErrNoSuccessor means that no node is free to take a piece.
var ErrNoSuccessor = errors.New("has a piece on every node that is up")

// Drain begins a drain, or takes up one that is in force. The nodes do the work. It calls waiting
// with the volumes that are not done yet, and returns when none is left or waiting says to stop.
//
// A drain that it refuses is not left in force, unless it was before.
func (r *Registry) Drain(ctx context.Context, d Drain, waiting func([]*Volume) (goOn bool)) error {
	members, volumes, err := r.Survey(ctx)
	if err != nil {
		return err
	}
	inForce := members[d.From].Leaving
	if err := r.beginDrain(ctx, d, members, volumes); err != nil {
		return explainRefusal(err, d.From, inForce)
	}
	err = r.followDrain(ctx, d, waiting)
	if !errors.Is(err, ErrNoSuccessor) {
		return err
	}
	if inForce {
		return explainRefusal(err, d.From, inForce)
	}
	// A successor has gone away since the drain began.
	if errCancel := r.CancelDrain(ctx, d.From); errCancel != nil {
		return errors.Join(explainRefusal(err, d.From, true), errCancel)
	}
	return fmt.Errorf("%w; the drain is cancelled, and the pieces that have moved stay where they are", err)
}

func explainRefusal(err error, node string, inForce bool) error {
	if !inForce {
		return err
	}
	return fmt.Errorf("%w; %s is still draining, until 'css cluster drain --cancel %s'", err, node, node)
}

// beginDrain marks the node as leaving, once it is clear that all its volumes can move.
func (r *Registry) beginDrain(ctx context.Context, d Drain, members Members, volumes []*Volume) error {
	if err := members.CheckKnown(d.From); err != nil {
		return err
	}
	if d.To != "" && (!members[d.To].takesPieces() || d.To == d.From) {
		return fmt.Errorf("%q is not another node that is up and not draining; start it with 'css serve --etcd' first", d.To)
	}
	for {
		unsharded, err := r.Unsharded(ctx, d.From)
		if err != nil {
			return err
		}
		if len(unsharded.Paths) > 0 && !d.AbandonUnsharded {
			return &StrandedError{d.From, unsharded}
		}
		if _, err := d.plan(members, volumes); err != nil {
			return err
		}
		err = r.change(ctx, []clientv3.Cmp{unsharded.noneAdded(d.From)}, clientv3.OpPut(leavingKey(d.From), "{}"))
		if !errors.Is(err, ErrChanged) {
			return err
		}
	}
}

func (r *Registry) followDrain(ctx context.Context, d Drain, waiting func([]*Volume) bool) error {
	for {
		members, volumes, err := r.Survey(ctx)
		if err != nil {
			return err
		}
		moves, err := d.plan(members, volumes)
		if err != nil {
			return err
		}
		for _, m := range moves {
			err := r.Place(ctx, m.volume, m.next)
			if err != nil && !errors.Is(err, ErrChanged) { // the next round plans it again
				return err
			}
		}
		left := Holding(volumes, d.From)
		if len(left) == 0 || !waiting(left) {
			return nil
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(drainPoll):
		}
	}
}

// A move is the next placement of a volume.
type move struct {
	volume *Volume
	next   *Placement
}

// plan finds a successor for each piece of the node that has none that is fit. It changes nothing.
func (d Drain) plan(members Members, volumes []*Volume) ([]move, error) {
	preferred := ""
	if members[d.To].takesPieces() {
		preferred = d.To
	}
	planner := NewPlanner(members, volumes)
	var moves []move
	for _, v := range Holding(volumes, d.From) {
		piece := v.Placement.PieceOf(d.From)
		incoming := v.Placement.Incoming[piece]
		if incoming != d.From && members[incoming].takesPieces() {
			continue
		}
		successor := planner.Successor(v.Placement, piece, preferred)
		if successor == "" {
			return nil, fmt.Errorf("the volume %s %w; start another node, and run this again", v.Path(), ErrNoSuccessor)
		}
		moves = append(moves, move{v, v.Placement.WithIncoming(piece, successor)})
	}
	return moves, nil
}

// Survey reads all members and volumes. A node that only a placement names counts as a member
// that is away: an etcd that was lost knows no more of a node that was lost with it.
func (r *Registry) Survey(ctx context.Context) (Members, []*Volume, error) {
	joined, err := r.Members(ctx)
	if err != nil {
		return nil, nil, err
	}
	volumes, _, err := r.Volumes(ctx)
	if err != nil {
		return nil, nil, err
	}
	volumes = slices.DeleteFunc(volumes, func(v *Volume) bool { return v.Placement == nil })
	members := Members{}
	for _, v := range volumes {
		for _, name := range v.Placement.nodes() {
			members[name] = Member{}
		}
	}
	maps.Copy(members, joined)
	return members, volumes, nil
}

// Holding returns the volumes of which a node has a piece, or is being filled with one.
func Holding(volumes []*Volume, node string) []*Volume {
	return slices.DeleteFunc(slices.Clone(volumes), func(v *Volume) bool { return v.Placement == nil || v.Placement.PieceOf(node) < 0 })
}

// CancelDrain lets a node keep the pieces that it has not handed over yet.
func (r *Registry) CancelDrain(ctx context.Context, node string) error {
	volumes, _, err := r.Volumes(ctx)
	if err != nil {
		return err
	}
	for _, v := range Holding(volumes, node) {
		piece := slices.Index(v.Placement.Holders, node)
		if v.Placement.Incoming[piece] == "" {
			continue
		}
		err := r.Place(ctx, v, v.Placement.WithIncoming(piece, ""))
		if errors.Is(err, ErrChanged) {
			return r.CancelDrain(ctx, node)
		}
		if err != nil {
			return err
		}
	}
	return r.SetLeaving(ctx, node, false)
}
