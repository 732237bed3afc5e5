package client

import (
	"bytes"
	"errors"
	"slices"
	"time"

	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

const (
	// maxLapses and lapseMemory bound the record. The latest lapse is never dropped while it
	// is open, and what settles that settles all.
	maxLapses   = 16
	lapseMemory = 30 * 24 * time.Hour
)

// An Unanswered is a challenge to which the server has given no valid answer.
type Unanswered struct {
	Version uint64
	// Node is set in a cluster.
	Node string
	// Expired is when the agent saw that the version had expired, so that the challenge can't
	// be put again. While it is zero, each audit begins with this challenge.
	Expired time.Time
	// Settled is when the server, after that, had answered a full audit of all kept versions.
	// Until then no sample is enough for Intact.
	Settled time.Time
}

// A pending challenge is put again before any fresh one. If it were dropped, a server could
// stall on every sample that hits its loss, and pass on one that does not.
type pending struct {
	Challenge []byte `json:"challenge"`
	Version   uint64 `json:"version"`
}

func (p pending) equal(other pending) bool {
	return p.Version == other.Version && bytes.Equal(p.Challenge, other.Challenge)
}

// A lapse is a challenge whose version expired before it was validly answered. The trees
// that would say which blocks it was for are gone, and any of those blocks may be in any
// kept version under any name. So it is settled only by a full audit of all of them.
type lapse struct {
	Version uint64    `json:"version"`
	Expired time.Time `json:"expired"`
	Settled time.Time `json:"settled,omitzero"`
}

func (l lapse) isOpen() bool { return l.Settled.IsZero() }

func (h *health) pending() []pending {
	if h.OwedVersion == 0 {
		return slices.Clone(h.AlsoOwed)
	}
	return append([]pending{{h.Owed, h.OwedVersion}}, h.AlsoOwed...)
}

func (h *health) setPending(list []pending) {
	h.Owed = nil
	h.OwedVersion = 0
	h.AlsoOwed = nil
	if len(list) > 0 {
		h.Owed = list[0].Challenge
		h.OwedVersion = list[0].Version
		h.AlsoOwed = list[1:]
	}
}

func (h *health) addPending(p pending) {
	if !slices.ContainsFunc(h.pending(), p.equal) {
		h.setPending(append(h.pending(), p))
	}
}

func (h *health) addLapse(l lapse) {
	recent := h.Lapses[max(0, len(h.Lapses)+1-maxLapses):]
	h.Lapses = append(slices.Clone(recent), l)
}

func (h *health) hasOpenLapse() bool { return slices.ContainsFunc(h.Lapses, lapse.isOpen) }

// unanswered returns the record for a result.
func (h *health) unanswered(node string) (list []Unanswered) {
	for _, l := range h.Lapses {
		if l.isOpen() || time.Since(l.Settled) < lapseMemory {
			list = append(list, Unanswered{Version: l.Version, Node: node, Expired: l.Expired, Settled: l.Settled})
		}
	}
	for _, p := range h.pending() {
		list = append(list, Unanswered{Version: p.Version, Node: node})
	}
	return list
}

func (a *audit) dropPending(p pending) {
	if slices.ContainsFunc(a.known.pending(), p.equal) {
		a.learn(func(h *health) { h.setPending(slices.DeleteFunc(h.pending(), p.equal)) })
	}
}

// recordLapse puts a lapse in the place of the challenge.
func (a *audit) recordLapse(p pending) {
	a.dropPending(p)
	l := lapse{Version: p.Version, Expired: time.Now().UTC()}
	a.learn(func(h *health) { h.addLapse(l) })
}

// settleLapses leaves open those that another process has recorded since this audit began.
func (a *audit) settleLapses() {
	if !a.known.hasOpenLapse() {
		return
	}
	known := a.known.Lapses
	now := time.Now().UTC()
	a.learn(func(h *health) {
		h.Lapses = slices.Clone(h.Lapses)
		for i, l := range h.Lapses {
			isKnown := slices.ContainsFunc(known, func(k lapse) bool { return k.Expired.Equal(l.Expired) })
			if l.isOpen() && isKnown {
				h.Lapses[i].Settled = now
			}
		}
	})
}

// recordOutcome keeps the record of one challenge. answer is how the answer ended, and
// outcome what has been made of that.
func (a *audit) recordOutcome(c challenge.Challenge, version uint64, answer, outcome error) {
	encoded, _ := c.MarshalBinary() // the server was asked, or will refuse it again
	p := pending{encoded, version}
	// A full audit has no luck in it, so a server gains nothing by not answering one.
	gainless := (c.Full || a.exhaustive) && (isDenial(answer) || !accuses(answer))
	switch {
	case outcome == nil || accuses(outcome) || errors.Is(outcome, challenge.ErrNoSuchName):
		a.dropPending(p)
	case gainless:
	case errors.Is(outcome, errExpired):
		a.recordLapse(p)
	default:
		a.learn(func(h *health) { h.addPending(p) })
	}
}

// repeatPending puts the challenges that earlier audits got no answer to, each for the version
// that it was for. They can't stand in for a fresh one, because the server has had time to prepare.
func (a *audit) repeatPending(s *session) error {
	if a.options.ofRepair {
		return nil
	}
	var repeatable []pending
	for _, p := range a.known.pending() {
		if p.Version <= s.head.Version && s.head.Kept.Has(p.Version) {
			repeatable = append(repeatable, p)
		} else {
			a.recordLapse(p)
		}
	}
	for _, p := range repeatable {
		if err := a.repeat(s, p); err != nil {
			return err
		}
	}
	return nil
}

func (a *audit) repeat(s *session, p pending) error {
	var c challenge.Challenge
	if c.UnmarshalBinary(p.Challenge) != nil { // a later release wrote it
		a.recordLapse(p)
		return nil //nolint:nilerr // a full audit takes its place
	}
	if c.Seed == a.challenge.Seed && p.Version == a.version { // it is this audit's own, which comes later
		return nil
	}
	if err := s.reachBack(p.Version); err != nil {
		return err
	}
	err := a.exchange(s, s.history.at(p.Version), c)
	switch {
	case errors.Is(err, challenge.ErrBadChallenge): // it was for a history that a recovery has given up
		a.recordLapse(p)
		return nil
	case errors.Is(err, challenge.ErrNoSuchName):
		return nil
	}
	return err
}
