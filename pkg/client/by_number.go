package client

import (
	"errors"
	"fmt"
)

// mayReadInSpiteOf reports whether a version that the caller has named can be read although the
// server's history is refused. Data that exists must stay within reach, and a recovery may be
// days away, or impossible for lack of nodes.
func (s *session) mayReadInSpiteOf(refusal error, a anchors, version uint64) bool {
	if !s.byNumber {
		return false
	}
	if errors.Is(refusal, errElsewhere) { // two agents have each begun a volume of this name
		return true
	}
	if !lacksLatest(refusal) || s.history.at(version) == nil {
		return false
	}
	// A repair only sends bytes whose hashes the tenant has signed, so any history will do.
	return s.repairsOnly || s.allAnchorsShare(a, version)
}

// lacksLatest reports whether err says that the servers answer, but not with the latest version.
func lacksLatest(err error) bool {
	return errors.Is(err, ErrRollback) || errors.Is(err, errOutOfReach)
}

// allAnchorsShare reports whether the server's head of a version is the one that every anchor
// descends from. Otherwise the number could stand for other files than the tenant stored under it.
func (s *session) allAnchorsShare(a anchors, version uint64) bool {
	if version > versionOf(latestOf(a.all()...)) {
		return false
	}
	known, _, err := s.knownHeads(nil)
	if err != nil { // what the agent has itself may be enough
		known = s.loggedHeads()
	}
	for _, anchor := range a.all() {
		if anchor != nil {
			known[anchor.Hash] = anchor
		}
	}
	for _, anchor := range a.all() {
		missing, linked := s.history.lacks(anchor, known)
		if !linked || len(missing) > 0 && missing[0].Version <= version {
			return false
		}
	}
	return true
}

// readInSpiteOf turns the session into one that makes no version and claims no freshness.
func (s *session) readInSpiteOf(refusal error) {
	s.Volume = s.forReading()
	s.head = s.history.latest()
	if s.kmcErr == nil {
		s.kmcErr = refusal
	}
	s.client.options.Warn(fmt.Errorf("reading the version that was asked for, in spite of this: %w", refusal))
}
