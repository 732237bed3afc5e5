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
	agreed, reached, newest := false, false, latestOf(known...)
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
		if confirmed && (!agreed || h.version() > best.version()) {
			best, agreed = h, true
		}
	}
	all, etcdLacks := len(s.present()) == len(s.servers), s.etcdRollback(newest) != nil
	decided := s.most(func(l *server) bool { return l.decision.GetVersion() > best.version() })
	switch {
	case !reached && (all || etcdLacks):
		return longest, nil //nolint:nilerr // the caller names the rollback, by the heads that this history lacks
	case !agreed || best.version() < versionOf(newest) || decided && !all:
		return nil, s.latestOutOfReach()
	}
	return best, nil
}

func (s *session) latestOutOfReach() error {
	return errorf(ErrUnreachable, "too few nodes with the latest version of the volume %s answer: %s; if those that had it are lost for good, the operator runs 'css cluster give-up %s'",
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

// checkInStep returns an error if a node has a version that the cluster has forgotten, because
// too few nodes had it when etcd was lost. One node's word proves no rollback, but that version
// may have been acknowledged, and the node takes no part in writes until a recovery has passed it.
func (s *session) checkInStep(l *server) error {
	if s.head == nil {
		return nil
	}
	shown := l.version()
	isAhead := func() bool { return shown > s.head.Version && l.decision != nil && l.decision.GetVersion() < shown }
	if isAhead() { // a write may have landed between the node's reading of etcd and of its heads
		if _, err := s.historyOf(l, s.head.Version); err != nil {
			return err
		}
	}
	isOverwritten := l.hasOtherThan(s.head) && shown >= l.decision.GetVersion()
	if !isAhead() && !isOverwritten {
		return nil
	}
	return classified{fmt.Errorf("%v has a version %d of the volume %s %w; 'tvm-agent recover' shows the ways forward", l.Party, shown, s.id.Volume, errForgotten), ErrUnreachable}
}

var errForgotten = errors.New("that the cluster has forgotten")

// forgottenVersion returns the first such error of checkInStep.
func (s *session) forgottenVersion() error {
	for _, l := range s.present() {
		if err := s.checkInStep(l); errors.Is(err, errForgotten) {
			return err
		}
	}
	return nil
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
