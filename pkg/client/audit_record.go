package client

import (
	"errors"
	"slices"

	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

// An audit learns lessons as it goes, and stores them in one write at its end. Until then the
// journal has a cruder form of each that speaks against the server.

// errNotAnnounced ends a round of an audit, because a sample could not be written down.
var errNotAnnounced = errors.New("a challenge could not be written to the agent's journal")

func (a *audit) holder() holder { return holder{Node: a.node, Piece: a.challenge.Piece} }

// announceChallenge comes before a challenge is sent. The entry is nil for one that needs none:
// a full audit has no luck in it, and a pending challenge is on record already.
func (a *audit) announceChallenge(c challenge.Challenge, version uint64) (*journalEntry, error) {
	if c.Full || a.exhaustive {
		return nil, nil
	}
	encoded, err := c.MarshalBinary()
	if err != nil {
		return nil, err
	}
	p := pending{encoded, version}
	if slices.ContainsFunc(a.known.pending(), p.equal) {
		return nil, nil
	}
	entry := a.announce(observation{Servers: []holder{a.holder()}, Challenge: &p})
	if entry == nil {
		return nil, errNotAnnounced
	}
	return entry, nil
}

// giveUpSampling makes this a full audit of the same scope. An agent that can't write its
// folder may have forgotten anything, and only a full audit relies on no record.
func (a *audit) giveUpSampling() {
	a.challenge = challenge.Challenge{Seed: challenge.NewSeed(), Full: true, Names: a.challenge.Names, Piece: a.challenge.Piece}
	if a.options.Walk != nil {
		a.options.Walk = nil
		a.options.AllVersions = true
	}
}

// announceDamage comes at the first sign of damage, before the server is asked anything more.
func (a *audit) announceDamage() {
	if a.announcedDamage {
		return
	}
	a.announcedDamage = true
	entry := a.announce(observation{Servers: []holder{a.holder()}, Damage: true, Recheck: true})
	a.announced = append(a.announced, entry)
}

// missNode comes when the server has not delivered a tree node.
func (a *audit) missNode(*server) {
	a.missedNode = true
	a.announceDamage()
}

// recordMissedNode puts that on record, with no version: a walk also reads the trees of versions
// that it only compares another with. So not even an expiry excuses it, and it takes a full audit to clear.
func (a *audit) recordMissedNode() {
	if a.missedNode {
		a.missedNode = false
		a.learn((*health).suspectAnyVersion)
		clear(a.provedObjects)
	}
}

// learn applies a lesson now to what this audit knows, and at its end to what is stored. A
// lesson must replace what a health refers to, not change it.
func (a *audit) learn(lesson func(*health)) {
	lesson(&a.known)
	a.lessons = append(a.lessons, lesson)
}

// remember stores what the audits of the servers have learnt. If it can't, their entries stay
// in the journal.
func (a *audit) remember(s *session, damaged, intact bool, audits ...*audit) {
	isStored := false
	if !s.byNumber { // on a history that may be refused, numbers and positions mean nothing
		err := a.storeLessons(s, damaged, intact, audits)
		if err != nil {
			a.client.options.Warn(err)
		}
		isStored = err == nil
	}
	for _, each := range audits {
		for _, entry := range each.announced {
			if isStored {
				entry.remove()
			} else {
				entry.leave()
			}
		}
		each.announced = nil
		each.announcedDamage = false
	}
}

func (a *audit) storeLessons(s *session, damaged, intact bool, audits []*audit) error {
	healed := s.state.Damaged && intact && a.result.Complete && len(a.challenge.Names) == 0 && a.options.Version == 0
	hasLessons := slices.ContainsFunc(audits, func(each *audit) bool { return len(each.lessons) > 0 })
	if !damaged && !healed && !hasLessons {
		return nil
	}
	return a.updateState(func(st *state) error {
		for _, each := range audits {
			h := st.healthOf(each.node, each.challenge.Piece)
			for _, lesson := range each.lessons {
				lesson(h)
			}
			if h.Suspicion != nil { // another process has found damage after this audit's proof
				healed = false
			}
		}
		st.Damaged = damaged || st.Damaged && !healed
		if st.Recoveries != a.recoveries { // the lessons may be of a history that has been given up
			st.afterRecovery()
		}
		return nil
	})
}
