package client

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// refresh learns the server's latest head, and refuses it unless it descends from
// both the pin and the KMC's. It reads those two first: a head that another agent
// commits meanwhile can then only make the server look newer.
func (s *session) refresh(version uint64) error {
	a, err := s.readAnchors()
	if err != nil {
		return err
	}
	known := s.history
	// This comes first, because the server may stall until the agent is killed.
	s.keepWitnessed(&s.state, a.kmc)
	err = s.followServer(a, version)
	hasPinned := !errors.Is(err, errNotPinned)
	if !hasPinned { // a full disk must not stop audits and reads
		s.client.options.Warn(err)
		s.keepWitnessed(&s.state, s.history.end())
		err = nil
	}
	if err != nil {
		s.publishPin(a)
		if s.mayReadInSpiteOf(err, a, version) {
			s.readInSpiteOf(err)
			return nil
		}
		if len(known) > 0 { // an operation that is under way must not go on with a refused history
			s.history = known
			s.head = known.latest()
		}
		return err
	}
	isNewPin := hasPinned && !a.missing() && versionOf(s.head) > versionOf(a.newest())
	if isNewPin && s.etcdRollback(s.head) != nil {
		// The nodes may have read etcd just before that write. What they say now is later than the pin.
		return s.refresh(version)
	}
	if err := s.settleConflict(a); err != nil {
		return err
	}
	if hasPinned {
		s.dropWitnessed(s.state.withoutHeads(a.unverified))
	}
	s.rememberHolders()
	if err := s.publish(s.history); err != nil {
		return err
	}
	if len(a.unverified) == 0 {
		return nil
	}
	err = s.explainUnverified(a.unverified[0].head)
	if !s.byNumber {
		return err
	}
	s.readInSpiteOf(fmt.Errorf("the number may stand for other files than it once did: %w", err))
	return nil
}

// settleConflict is for a server that has passed against the anchors, although the KMC is known
// to have a head that is not among them. Only the KMC's answer can clear this.
func (s *session) settleConflict(a anchors) error {
	if !s.state.Conflict {
		return nil
	}
	if a.kmcAnswered {
		// The agent never read the other head, so it can't tell whether the KMC has forgotten it.
		s.client.options.Warn(fmt.Errorf("the KMC once had a head of the volume %s that this agent could not check, and has no other history now; "+
			"if it was restored from a backup, run 'tvm-agent audit' on the tenant's other agents, which may have versions that %s lacks", s.id.Volume, s.peer()))
		s.note(func(st *state) { st.Conflict = false })
		return nil
	}
	if s.byNumber {
		return nil
	}
	return errorf(ErrUnreachable, "the KMC has a version of the volume %s that %s has not been checked against, and can't be asked for it; "+
		"try again when the KMC is back, or read a version with 'tvm-agent get --version %d' (%w)", s.id.Volume, s.peer(), versionOf(s.head), s.kmcErr)
}

func (s *session) readAnchors() (a anchors, err error) {
	if s.state, err = s.currentState(); err != nil {
		return a, err
	}
	if a.pin, err = s.pin(&s.state); err != nil {
		return a, err
	}
	a.pinReceipt = s.state.Receipt
	if a.kmc, err = s.askKMC(); err != nil {
		return a, err
	}
	a.kmcAnswered = s.kmcErr == nil
	if a.earlier, a.unverified, err = s.witnessed(); err != nil {
		return a, err
	}
	if !a.kmcAnswered && len(a.earlier) > 0 {
		a.kmc = a.earlier[0]
		a.earlier = a.earlier[1:]
	}
	if a.kmc.head != nil {
		s.lodged = a.kmc
	}
	return a, nil
}

// followServer fetches the server's history, checks it against the anchors, and pins its end.
func (s *session) followServer(a anchors, version uint64) (err error) {
	if s.servers == nil {
		if err := s.connect(cmp.Or(a.pin, a.kmc.head, latestOf(a.all()...))); err != nil {
			return err
		}
	}
	if s.history, err = s.fetchHistory(a.firstNeeded(version), a.all()...); err != nil {
		return err
	}
	s.head = s.history.latest()
	s.recovery = nil
	if a.missing() {
		return s.checkWithoutAnchor()
	}
	if err := s.checkDescent(s.history, a.pin, "this agent"); err != nil {
		return err
	}
	witness := "the KMC"
	if !a.kmcAnswered { // the head is one that the agent has kept
		witness = "this agent"
	}
	if err := s.checkDescent(s.history, a.kmc.head, witness); err != nil {
		if !s.answersFor(a.kmc) {
			return s.elsewhere(a.pin, a.kmc.server)
		}
		return err
	}
	if err := s.checkEarlier(a); err != nil {
		return err
	}
	if s.head == nil {
		return nil
	}
	if err := s.checkDecision(a.newest()); err != nil {
		return err
	}
	if s.head.Version > versionOf(a.pin) {
		return s.advancePin()
	}
	return nil
}

// checkEarlier holds the server to the heads that the KMC once showed, whatever that shows now.
func (s *session) checkEarlier(a anchors) error {
	for _, earlier := range a.earlier {
		err := s.checkDescent(s.history, earlier.head, "this agent")
		if err == nil {
			continue
		}
		if !s.answersFor(earlier) {
			return s.elsewhere(a.pin, earlier.server)
		}
		if s.head != nil && s.mostVouchFor(s.head) { // the server has acknowledged both histories
			s.logHeads(s.history.after(a.pin))
			s.keepWitnessed(&s.state, s.history.end())
		}
		s.pinWitnessed(&s.state, earlier)
		return err
	}
	return nil
}

// errElsewhere says that the server has the pin, and the KMC a head that another server has acknowledged.
var errElsewhere = errors.New("the volume is on another server")

func (s *session) elsewhere(pin *volume.SignedHead, home pki.Party) error {
	if pin != nil && s.history.has(pin) {
		return errorf(errElsewhere, "%v has acknowledged a volume %s, and this agent has used another of that name on %s; "+
			"read its files with 'tvm-agent get --version %d', and store them in another --volume", home, s.id.Volume, s.peer(), pin.Version)
	}
	// An etcd that was lost lists only the nodes that have joined again, so home may be of this cluster.
	if s.shards.Spread() && s.guide != nil {
		return errorf(ErrUnreachable, "no node that is up knows the volume %s, or %v, which has acknowledged it; "+
			"if the cluster has lost its etcd, start the volume's nodes; if the volume is on another cluster, choose another --volume", s.id.Volume, home)
	}
	return fmt.Errorf("the volume %s is on %v, and this agent is enrolled with %v; choose another --volume", s.id.Volume, home, s.client.server())
}

// checkWithoutAnchor lets through the two things that need no word on which version is the
// latest: reading a version by its number, and beginning a volume. Neither pins what the server
// offers, which would make an anchor of the server's own word.
func (s *session) checkWithoutAnchor() error {
	if s.head == nil {
		existing, err := s.client.volumesAtEnrolment()
		if err != nil || !slices.Contains(existing, s.id.Volume) {
			return err
		}
		return s.absenceUnconfirmed()
	}
	if s.byNumber {
		return nil
	}
	next := "try again when the KMC is back"
	if !s.client.IsAuditor() {
		next += fmt.Sprintf(", or read that version with 'tvm-agent get --version %d'", s.head.Version)
	}
	return errorf(ErrUnreachable, "%s offers version %d of the volume %s, and nothing shows that it is the latest: this agent has seen none before, and the KMC can't be asked; %s (%w)",
		s.peer(), s.head.Version, s.id.Volume, next, s.kmcErr)
}

// answersFor reports whether the session's servers are to blame for lacking an acknowledged head.
func (s *session) answersFor(known acknowledgement) bool {
	if known.head.Params.Shards != s.shards { // they never change, so it is of another volume
		return false
	}
	if s.shards.Spread() {
		return len(s.servers) > 0 || s.client.readDirectory()[known.server.Name] != ""
	}
	return len(s.servers) > 0 && known.server == s.servers[0].Party
}

// checkDescent checks that the history contains a head that witness holds a receipt for.
func (s *session) checkDescent(h history, known *volume.SignedHead, witness string) error {
	var offer string
	switch latest := h.latest(); {
	case h.has(known):
		return nil
	case latest == nil:
		offer = "says that it has no such volume"
	case latest.Version < known.Version:
		offer = fmt.Sprintf("offers version %d, of %s", latest.Version, latest.Time.Format(time.RFC3339))
	default:
		offer = fmt.Sprintf("offers a version %d that the tenant has signed on another history", latest.Version)
	}
	return errorf(ErrRollback, "%w: %s has a receipt for version %d of the volume %s, of %s, but %s %s; 'tvm-agent recover' shows the ways forward",
		ErrRollback, witness, known.Version, s.id.Volume, known.Time.Format(time.RFC3339), s.peer(), offer)
}

// advancePin pins the latest head. If another process has moved the pin outside the
// history at hand, it fetches one that must have both.
func (s *session) advancePin() error {
	for h := s.history; ; {
		moved, err := s.pinLatest(h)
		if moved == nil || err != nil {
			return err
		}
		if h, err = s.fetchHistory(min(moved.Version, s.head.Version), moved, s.head); err != nil {
			return err
		}
		if err := cmp.Or(s.checkDescent(h, s.head, "this agent"), s.checkDescent(h, moved, "this agent")); err != nil || moved.Version >= s.head.Version {
			return err
		}
	}
}

// errNotPinned says that the state file could not be changed. The history itself has passed.
var errNotPinned = errors.New("the latest version is not pinned")

// pinLatest pins the end of h and settles the sent head, or returns a pin that h does not reach.
func (s *session) pinLatest(h history) (moved *volume.SignedHead, _ error) {
	err := s.updateState(func(st *state) error {
		pin, err := s.pin(st)
		if err != nil {
			return err
		}
		if pin != nil && h.at(pin.Version) == nil {
			moved = pin
			return nil
		}
		if err := s.checkDescent(h, pin, "this agent"); err != nil {
			return err
		}
		s.logHeads(h.after(pin))
		end := h.end()
		st.Pin = end.head.Bytes
		st.Receipt = end.receipt
		s.settleSent(st, h)
		return nil
	})
	if err != nil && !errors.Is(err, ErrRollback) {
		return nil, errorf(errNotPinned, "%w", err)
	}
	return moved, err
}
