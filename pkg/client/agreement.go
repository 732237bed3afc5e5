package client

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// choose returns the history to go on with, of those that the nodes of a cluster offer.
//
// One node's word is not enough for a head that the agent does not know yet. It could show
// one that the tenant signed and etcd refused, and once that was pinned, all honest nodes
// would seem to have rolled back.
func (s *session) choose(offers []history, known []*volume.SignedHead) (history, error) {
	var best, longest history
	var agreed, reached bool
	newest := latestOf(known...)
	for _, l := range s.present() {
		h := offers[l.piece]
		whole, end := !slices.ContainsFunc(known, func(k *volume.SignedHead) bool { return !h.has(k) }), h.latest()
		if reached = reached || whole; h.version() > longest.version() {
			longest = h
		}
		confirmed := whole && h.version() == versionOf(newest) ||
			s.most(func(other *server) bool {
				return offers[other.piece].has(end) || bytes.Equal(other.decision.GetHash(), end.Hash[:])
			})
		// A history that lacks a known head may win. That is a rollback, which the caller then names.
		if confirmed && (!agreed || h.version() > best.version()) {
			best = h
			agreed = true
		}
	}
	all, etcdLacks := len(s.present()) == len(s.servers), s.etcdRollback(newest) != nil
	decided := s.most(func(l *server) bool { return l.decision.GetVersion() > best.version() })
	switch {
	case !reached && (all || etcdLacks):
		return longest, nil //nolint:nilerr // the caller names the rollback, by the heads that this history lacks
	case !agreed || best.version() < versionOf(newest) || decided && !all:
		if s.byNumber { // the version that is wanted may be an earlier one
			return longest, s.latestOutOfReach()
		}
		return nil, s.latestOutOfReach()
	}
	return best, nil
}

// errOutOfReach is the class of latestOutOfReach's errors.
var errOutOfReach = errorf(ErrUnreachable, "the latest version is out of reach")

func (s *session) latestOutOfReach() error {
	return errorf(errOutOfReach, "too few nodes with the latest version of the volume %s answer: %s; if those that had it are lost for good, the operator runs 'css cluster give-up %s'",
		s.id.Volume, cmp.Or(listOf(s.absences()), "the others are catching up"), s.id.Path())
}

// mostVouchFor reports whether head is the latest of most servers, or etcd's by their word.
func (s *session) mostVouchFor(head *volume.SignedHead) bool {
	return s.most(func(l *server) bool {
		isLatest := len(l.latest.heads) > 0 && l.latest.last().Hash == head.Hash
		return isLatest || bytes.Equal(l.decision.GetHash(), head.Hash[:])
	})
}

// checkEtcdAhead returns an error if etcd has chosen a head that is neither in the history nor
// one of the lost. No version can follow it until some nodes give it, or it is given up.
func (s *session) checkEtcdAhead(lost []*volume.SignedHead) error {
	isAhead := s.most(func(l *server) bool {
		isChosen := func(head *volume.SignedHead) bool { return bytes.Equal(l.decision.GetHash(), head.Hash[:]) }
		return l.decision.GetVersion() > s.history.version() && !slices.ContainsFunc(lost, isChosen)
	})
	if isAhead {
		return s.latestOutOfReach()
	}
	return nil
}

// errForgotten is about a version that too few nodes had when etcd was lost.
var errForgotten = errors.New("the cluster has forgotten it; 'tvm-agent recover' shows the ways forward")

// strayVersions returns, by their pieces, an error for each node that has, or finds in etcd, a version
// which the cluster does not confirm. One node's word proves no rollback, but that version may have been acknowledged.
func (s *session) strayVersions() []error {
	errs := make([]error, len(s.servers))
	if !s.shards.Spread() || s.head == nil {
		return errs
	}
	if s.byNumber { // the audit of a repair, which is not about the latest version
		return errs
	}
	shown := make([]uint64, len(s.servers))
	for _, l := range s.present() {
		shown[l.piece] = max(l.version(), l.decision.GetVersion())
	}
	confirmed := s.head.Version
	if slices.Max(shown) > confirmed { // a write may have landed while the nodes were answering
		if later, err := s.fetchHistory(s.head.Version, s.head); err == nil {
			confirmed = max(confirmed, later.version())
		}
	}
	for _, l := range s.present() {
		version := shown[l.piece]
		if version < confirmed || version == confirmed && !l.hasOtherThan(s.head) {
			continue
		}
		errs[l.piece] = s.explainStray(l, version, confirmed)
	}
	return errs
}

// explainStray names the node, because only its word stands for the version.
func (s *session) explainStray(l *server, version, confirmed uint64) error {
	switch {
	case l.decision == nil:
		return errorf(ErrUnreachable, "%v has a version %d of the volume %s that etcd does not confirm; see whether the nodes can reach etcd", l.Party, version, s.id.Volume)
	case l.decision.GetVersion() <= confirmed:
		return errorf(ErrUnreachable, "%v has a version %d of the volume %s, and %w", l.Party, version, s.id.Volume, errForgotten)
	case s.most(func(other *server) bool { return other.decision.GetVersion() > confirmed }):
		return s.latestOutOfReach()
	}
	return errorf(ErrUnreachable, "%v says that etcd has a version %d of the volume %s, and too few other nodes confirm that; "+
		"if this goes on, see whether all nodes can reach the same etcd, or replace that node", l.Party, l.decision.GetVersion(), s.id.Volume)
}

// strayVersion returns one of those errors, if there is any, and prefers that of a forgotten version.
func (s *session) strayVersion() error {
	errs := s.strayVersions()
	for _, err := range errs {
		if errors.Is(err, errForgotten) {
			return err
		}
	}
	return cmp.Or(errs...)
}

// forReading returns a copy of v for an operation that makes no version and gives no verdict.
func (v *Volume) forReading() *Volume {
	reader := *v
	reader.readsOnly = true
	return &reader
}

// checkDecision is called once the nodes have shown the known head. If etcd has lost that, a
// reader may still go on: a recovery takes a write quorum, which may be days away. It needs the
// KMC's word, because the nodes could have gone back with etcd, as far as this agent's pin.
func (s *session) checkDecision(known *volume.SignedHead) error {
	err := s.etcdRollback(known)
	if err != nil && s.readsOnly && s.kmcErr == nil {
		s.client.options.Warn(fmt.Errorf("reading from the nodes, which have the latest version, in spite of a %w", err))
		return nil
	}
	return err
}

// etcdRollback catches an etcd that has lost an acknowledged head, even if the nodes
// still have it.
func (s *session) etcdRollback(known *volume.SignedHead) error {
	var offered uint64
	if known == nil || !s.most(func(l *server) bool {
		d := l.decision
		if d == nil || d.GetVersion() > known.Version || bytes.Equal(d.GetHash(), known.Hash[:]) {
			return false
		}
		offered = d.GetVersion()
		return true
	}) {
		return nil
	}
	return errorf(ErrRollback, "%w: version %d of the volume %s, of %s, was acknowledged, but the cluster's etcd has version %d in its place; 'tvm-agent recover' shows the ways forward",
		ErrRollback, known.Version, s.id.Volume, known.Time.Format(time.RFC3339), offered)
}
