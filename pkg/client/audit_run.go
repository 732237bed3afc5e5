package client

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"google.golang.org/grpc/codes"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

// An audit keeps its challenge from one attempt to the next, as long as the version that it
// was put to is the latest.
type audit struct {
	*Volume
	challenge challenge.Challenge
	version   uint64
	options   AuditOptions
	// server is the one that is asked, and node its name if it is one of a cluster.
	server *server
	node   string
	// known is what earlier audits have left, with the lessons that this one is to leave.
	known   health
	lessons []func(*health)
	// recoveries is the state's count when the attempt began.
	recoveries uint64
	// announced are the journal's entries for failed challenges and damage. They stand in for
	// the lessons until those are stored.
	announced []*journalEntry
	// announcedDamage says that one of them is of damage.
	announcedDamage bool
	// missedNode says that the server has not delivered a tree node, which is not on record yet.
	missedNode bool
	// provedObjects spares a later round of an audit of all versions what an earlier one has proved.
	provedObjects map[objectKey]bool
	// exhaustive says that the positions being listed are part of a full audit.
	exhaustive bool

	// blamed is the first version that was found damaged, and witness a damaged block of it.
	blamed  uint64
	witness []uint64
	// failed are all versions that were. A false answer names no range that would lead to them.
	failed []uint64
	// rechecked are files and folders of the latest version that have been audited in full, or that it lacks.
	rechecked []string
	// traced says that the damage names every kept version that it is in, and latestDamaged
	// that the latest may be one of them.
	traced, latestDamaged bool

	evidence *evidenceDraft
	coverage *Coverage
	result   AuditResult
	proposal *pb.Proposal
}

func (a *audit) attempt(ctx context.Context) error {
	s, err := a.newSession(ctx)
	if err != nil {
		return err
	}
	defer s.close()
	received := a.result.ProofBytes
	a.result = AuditResult{}
	var wanted uint64
	if s.repairsOnly { // it throws the verdict away
		wanted = a.options.Version
	}
	s.byNumber = wanted != 0
	err = s.refresh(wanted)
	a.recoveries = s.state.Recoveries
	if err == nil && a.options.Version == 0 && a.version != 0 && a.version != versionOf(s.head) {
		// The verdict must be about the version that this refresh has confirmed. The earlier
		// challenge is pending, and is put again first.
		a.version = 0
		a.challenge.Seed = challenge.NewSeed()
	}
	snapshot := s.snapshot()
	if err == nil && s.shards.Spread() && s.head != nil {
		err = a.runOnNodes(s)
	} else {
		snapshot.Fresh = snapshot.Fresh && err == nil
		err = a.runOnServer(s, err)
	}
	snapshot.Version = cmp.Or(a.version, a.options.Version, s.snapshot().Version)
	if a.blamed != 0 && a.result.Versions == 0 {
		snapshot.Version = a.blamed
	}
	a.result.Snapshot = snapshot
	a.result.ProofBytes = received + s.traffic.received.Load()
	return err
}

// runOnServer also deals with the failure of the refresh before it.
func (a *audit) runOnServer(s *session, err error) error {
	a.known = s.state.health
	a.lessons = nil
	if err == nil {
		a.server = s.servers[0]
		err = a.run(s)
	}
	err = a.conclude(s, err)
	for _, h := range s.state.Pieces { // if the volume is on a cluster, none of its nodes could be asked
		a.result.Unanswered = append(a.result.Unanswered, h.unanswered(h.Node)...)
	}
	a.remember(s, a.latestDamaged, err == nil, a)
	return err
}

// asVerdict sorts the errors that an answer can end in. A server can always refuse
// to answer, so a refusal is no verdict, whatever reason it gives.
func asVerdict(err error) error {
	_, remote := errors.AsType[*transport.RemoteError](err)
	switch code := transport.CodeOf(err); {
	case verdictOf(err) != "":
		return err
	case errors.Is(err, challenge.ErrFalseAnswer), code == codes.NotFound:
		return classified{err, ErrDamaged}
	case errors.Is(err, challenge.ErrNoSuchName):
		return errorf(ErrNotFound, "%w; 'tvm-agent ls' lists what the volume has", err)
	case remote && code != codes.PermissionDenied && code != codes.Unauthenticated:
		return classified{err, ErrUnreachable}
	}
	return err
}

func (a *audit) run(s *session) error {
	if s.head == nil && len(a.challenge.Names) == 0 && a.options.Version == 0 {
		a.result.Complete = true
		return s.checkAbsence()
	}
	a.provedObjects = map[objectKey]bool{}
	s.nodes.onLoss = a.missNode
	for range maxRounds {
		err := a.round(s)
		if errors.Is(err, errNotAnnounced) && a.blamed == 0 {
			a.giveUpSampling()
			err = a.round(s)
		}
		if err == nil && a.missedNode {
			a.recordMissedNode()
			err = a.round(s) // which is now a full one
		}
		if !errors.Is(err, errExpired) {
			return err
		}
		// Damage that the round has found in other versions goes on record, which makes the
		// next round a full audit that finds it again.
		if a.blamed != 0 {
			a.traced = false
			a.recordDamage(s)
		}
		a.result = AuditResult{}
		a.blamed = 0
		a.witness = nil
		a.failed = nil
		a.rechecked = nil
		a.latestDamaged = false
		a.evidence.discard()
		a.evidence = nil
		// A node that the cache has as missing may be in use again.
		s.nodes = s.nodes.fresh()
		a.recordMissedNode()
	}
	return errorf(ErrUnreachable, "versions of the volume %s expired under the audit %d times; audit it while it changes less, or keep more versions", s.id.Volume, maxRounds)
}

// round audits the versions that the session knows to be kept.
func (a *audit) round(s *session) error {
	head, err := a.target(s)
	if err != nil {
		return err
	}
	if err := s.powersFor(head.Params).send(a.server); err != nil {
		return err
	}
	if err := a.options.Walk.checkBudget(head, a.challenge.Samples); err != nil {
		return err
	}
	if err := a.repeatPending(s); err != nil {
		return err
	}
	if a.options.AllVersions {
		err = a.auditAllVersions(s)
	} else {
		err = a.auditVersion(s, head)
	}
	if err != nil || a.options.Walk == nil {
		return err
	}
	if err := a.walk(s, head); err != nil {
		return err
	}
	return a.recheckHistory(s)
}

// target returns the version that the audit's own challenge is for.
func (a *audit) target(s *session) (*volume.SignedHead, error) {
	if s.head == nil {
		return s.at(0)
	}
	if a.version > s.head.Version || !s.head.Kept.Has(a.version) {
		a.version = 0
	}
	version := cmp.Or(a.options.Version, a.version, s.head.Version)
	if version <= s.head.Version && s.head.Kept.Has(version) {
		if err := s.reachBack(version); err != nil {
			return nil, err
		}
	}
	return s.at(version)
}

func (a *audit) auditAllVersions(s *session) error {
	samples := a.challenge.Samples
	if a.known.doubtsHistory() {
		samples = 0
	}
	return a.auditKept(s, a.challenge.Names, samples)
}

func (a *audit) auditVersion(s *session, head *volume.SignedHead) error {
	if a.known.hasOpenLapse() && len(a.challenge.Names) == 0 && a.options.Version == 0 {
		if err := a.auditKept(s, nil, 0); err != nil {
			return err
		}
	}
	if err := a.recheck(s, head); err != nil {
		return err
	}
	a.version = head.Version
	return a.put(s, head, a.challenge)
}

// conclude turns the end of a run into a verdict, and completes the result and the lessons.
func (a *audit) conclude(s *session, err error) error {
	err = asVerdict(err)
	if verdictOf(err) == Damaged {
		// A walk is about all versions too. It traces only an earlier one's damage, because
		// that reads all trees, and a repair of the latest needs no trace.
		ofHistory := a.options.AllVersions || a.options.Walk != nil && a.blamed != versionOf(s.head)
		if ofHistory && a.blamed != 0 && slices.ContainsFunc(a.result.Damage, lacksVersions) {
			a.traceDamage(s, a.challenge.Names)
		}
	}
	if verdictOf(err) == Damaged || a.blamed != 0 { // a rollback may have followed the damage
		a.recordDamage(s)
	}
	a.recordMissedNode()
	a.saveEvidence(s, err)
	a.result.Coverage = a.coverage
	a.result.Unanswered = a.known.unanswered(a.node)
	a.result.DamagedVersions = a.known.Findings.stillKept(s.head)
	return err
}

func lacksVersions(d Damage) bool { return d.Versions == "" }
