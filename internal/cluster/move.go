package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

// Drain has every piece of the node from rebuilt on another node: on to, where that is
// given and has no piece of the same volume. The nodes do the work. It calls waiting with
// the volumes that are not done yet, and returns when none is left or waiting says to stop.
func (r *Registry) Drain(ctx context.Context, from, to string, waiting func([]*Volume) (goOn bool)) error {
	members, err := r.Members(ctx)
	if err != nil {
		return err
	}
	if _, known := members[from]; !known {
		return fmt.Errorf("the cluster has no node %q; 'css cluster status' lists its nodes", from)
	}
	if to != "" && (!members[to].Live || members[to].Leaving || to == from) {
		return fmt.Errorf("%q is not another node that is up and not draining; start it with 'css serve --etcd' first", to)
	}
	if err := r.SetLeaving(ctx, from, true); err != nil {
		return err
	}
	for {
		left, err := r.plan(ctx, from, to)
		if err != nil || len(left) == 0 || !waiting(left) {
			return err
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(250 * time.Millisecond):
		}
	}
}

// plan gives each piece of from a successor, if it has none that is fit, and returns their volumes.
func (r *Registry) plan(ctx context.Context, from, to string) (left []*Volume, _ error) {
	members, errMembers := r.Members(ctx)
	volumes, _, err := r.Volumes(ctx)
	if err := cmp.Or(errMembers, err); err != nil {
		return nil, err
	}
	planner := NewPlanner(members, volumes)
	var stuck error
	for _, v := range Holding(volumes, from) {
		p, piece := v.Placement, v.Placement.PieceOf(from)
		left = append(left, v)
		if incoming := members[p.Incoming[piece]]; incoming.Live && !incoming.Leaving {
			continue
		}
		next := planner.Successor(p, piece, map[bool]string{true: to}[members[to].Live])
		if next == "" {
			stuck = cmp.Or(stuck, fmt.Errorf("the volume %s has a piece on every node that is up; start another node, and run this again", v.Path()))
		} else if err := r.Place(ctx, v, p.WithIncoming(piece, next)); err != nil && !errors.Is(err, ErrChanged) {
			return nil, err
		}
	}
	return left, stuck
}

// Holding returns the volumes of which a node has a piece, or is being filled with one.
func Holding(volumes []*Volume, node string) []*Volume {
	return slices.DeleteFunc(slices.Clone(volumes), func(v *Volume) bool { return v.Placement == nil || v.Placement.PieceOf(node) < 0 })
}

// CancelDrain lets a node keep the pieces that it has not handed over yet.
func (r *Registry) CancelDrain(ctx context.Context, node string) error {
	volumes, _, err := r.Volumes(ctx)
	for _, v := range Holding(volumes, node) {
		if piece := slices.Index(v.Placement.Holders, node); v.Placement.Incoming[piece] != "" && err == nil {
			err = r.Place(ctx, v, v.Placement.WithIncoming(piece, ""))
		}
	}
	if errors.Is(err, ErrChanged) {
		return r.CancelDrain(ctx, node)
	}
	return cmp.Or(err, r.SetLeaving(ctx, node, false))
}
