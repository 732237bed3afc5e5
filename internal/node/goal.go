package node

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/holdfast-pdp/holdfast/internal/css"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// reportVersion tells etcd if the node's latest version is not etcd's. An earlier one shows the
// operator that the node is behind. A later one shows the other nodes that etcd has lost a head.
func (n *Node) reportVersion(ctx context.Context, s *share) error {
	latest, err := s.Latest()
	if err != nil {
		return err
	}
	version := versionOf(latest)
	decided := s.decided
	if version > decided.Version() { // or there has been a write since etcd was read
		decided, err = n.read(ctx, s.ID())
		if err != nil {
			return err
		}
	}
	if version == decided.Version() && !s.has(decided.Head) && !n.isAbandoned(ctx, s, decided.Head) {
		version-- // its own head of that number is of no use
	}
	differs := version < s.decided.Version() || version > decided.Version()
	reported, onRecord := decided.Versions[n.name]
	switch {
	case differs && (!onRecord || reported != version):
		return n.registry.ReportVersion(ctx, s.ID(), n.name, version)
	case !differs && onRecord:
		return n.registry.ClearVersion(ctx, s.ID(), n.name)
	}
	return nil
}

// goal returns the head that the node is to have, or nil. That is etcd's, unless etcd has lost later ones.
//
// Then a tenant's recovery needs a write quorum of nodes with the latest version, so they must
// fill up first. This leaves etcd's head alone, so agents go on reporting the rollback.
func (n *Node) goal(ctx context.Context, s *share) (*volume.SignedHead, error) {
	own, err := s.Latest()
	if err != nil {
		return nil, err
	}
	goal := s.decided.Head
	if versionOf(own) > versionOf(goal) || n.isAbandoned(ctx, s, goal) {
		goal = own
	}
	if s.decided.LatestVersion() <= versionOf(goal) {
		return goal, nil
	}
	// The holders that are ahead may have joined a moment ago.
	if err := n.readMembers(ctx); err != nil {
		return nil, err
	}
	return cmp.Or(n.survivingHead(ctx, s, versionOf(goal)), goal), nil
}

// survivingHead returns the latest head after a version that enough holders have to rebuild it
// from, or nil. It must have the tenant's signature, and descend from what was acknowledged.
func (n *Node) survivingHead(ctx context.Context, s *share, after uint64) *volume.SignedHead {
	var peers []*peer
	var candidates []*volume.SignedHead
	for _, name := range s.placement.Holders {
		if name == n.name {
			continue
		}
		p := n.peer(name, s.ID())
		if head := p.head(ctx, 0); versionOf(head) > after {
			for _, other := range peers {
				if fork := lastSharedHead(ctx, p, other, head.Version); versionOf(fork) > after {
					candidates = append(candidates, fork)
				}
			}
			peers = append(peers, p)
			candidates = append(candidates, endsOfKeptRuns(ctx, p, head, after)...)
		}
	}
	if len(peers) < s.placement.Data {
		return nil
	}
	slices.SortFunc(candidates, func(a, b *volume.SignedHead) int { return cmp.Compare(b.Version, a.Version) })
	candidates = slices.CompactFunc(candidates, func(a, b *volume.SignedHead) bool { return a.Hash == b.Hash })
	lodged, _ := n.lodged(ctx, s.ID()) // without the KMC, etcd's head is the one to descend from
	for _, head := range candidates {
		ancestor := css.LodgedHead{Version: s.decided.Version(), Hash: hashOf(s.decided.Head)}
		if lodged != nil && ancestor.Version < lodged.Version && lodged.Version <= head.Version {
			ancestor = *lodged
		}
		holders := 0
		for _, p := range peers {
			if p.has(ctx, head.Version, head.Hash) && p.has(ctx, ancestor.Version, ancestor.Hash) && p.hasRoots(ctx, head) {
				holders++
			}
		}
		if holders >= s.placement.Data && n.verify(ctx, s, head) == nil {
			return head
		}
	}
	return nil
}

// lastSharedHead returns the latest head that two peers both have, or nil. latest is p's latest version.
func lastSharedHead(ctx context.Context, p, other *peer, latest uint64) (shared *volume.SignedHead) {
	low := uint64(0)
	high := latest
	// The first try is the latest, because that is the answer unless their histories differ.
	for version := high; low < high; version = high - (high-low)/2 {
		head := p.head(ctx, version)
		if versionOf(head) == version && other.has(ctx, version, head.Hash) {
			shared = head
			low = version
		} else {
			high = version - 1
		}
	}
	return shared
}

// endsOfKeptRuns returns a peer's latest head, and the one before each run that a recovery has
// given up, as far as they are later than after.
func endsOfKeptRuns(ctx context.Context, p *peer, latest *volume.SignedHead, after uint64) []*volume.SignedHead {
	ends := []*volume.SignedHead{latest}
	for _, run := range latest.Kept.Lost {
		if run.First-1 <= after {
			continue
		}
		if head := p.head(ctx, run.First-1); versionOf(head) > after {
			ends = append(ends, head)
		}
	}
	return ends
}

// checkGoal returns an error while a holder has a later version than the node could set out for.
func (s *share) checkGoal(goal *volume.SignedHead) error {
	latest := s.decided.LatestVersion()
	if latest <= versionOf(goal) {
		return nil
	}
	return fmt.Errorf("etcd has lost version %d, and fewer than %d of the nodes that are up can give it", latest, s.placement.Data)
}

func versionOf(head *volume.SignedHead) uint64 {
	if head == nil {
		return 0
	}
	return head.Version
}
