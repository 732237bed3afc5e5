package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"google.golang.org/grpc/codes"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

// The defaults of a sampled audit, which come to 459 blocks.
const (
	DefaultConfidence = 0.99
	DefaultLoss       = 0.01
)

const (
	auditAttempts = 2
	retryPause    = 200 * time.Millisecond
	// maxRounds bounds how often an audit begins again because a version has expired under it.
	maxRounds = 100
)

// AuditOptions say what to audit. The zero value samples the whole of the latest version.
type AuditOptions struct {
	// Names are the files and folders in scope. None means the whole volume.
	Names []string
	// Version is the kept version to audit. Zero means the latest.
	Version uint64
	// AllVersions audits every kept version. Each distinct block and small file counts once,
	// however many versions and names share it, and a sample is uniform over those. The agent
	// reads and checks every distinct tree node in scope, even for a sample.
	AllVersions bool
	// Full challenges everything in scope. A sample can't find one bad block in a million.
	Full bool
	// A sample notices, with probability Confidence, that the share Loss of the
	// blocks in scope, or of the small files, is damaged. Zero means the default.
	Confidence, Loss float64
	// Walk, if set, also challenges the next share of a pass over all kept versions.
	Walk *Walk
	// Evidence, if set, is the path of a file to write, with which anyone can check the
	// verdict. See CheckEvidence.
	Evidence string
	// NoRebalance declines what the server proposes for the tree of small files. By default
	// an audit that passes applies it, in a version that changes no file.
	NoRebalance bool
	// Progress, if set, is told how many blocks and small files are proved, and of how many.
	Progress func(done, total uint64)
}

// A Verdict is the outcome of an audit.
type Verdict string

// The verdicts.
const (
	Intact      Verdict = "intact"
	Damaged     Verdict = "damaged"
	Rollback    Verdict = "rollback"
	Unreachable Verdict = "unreachable"
)

// An AuditResult says what an audit checked and found.
type AuditResult struct {
	Verdict Verdict
	Snapshot
	// Versions counts the kept versions, if the result is about all of them. Version is then the latest.
	Versions uint64
	// Entries, Bytes, Blocks and SmallFiles are the size of the scope. For all versions, the
	// entries are those of the latest that has any, and the rest count distinct content.
	Entries, Bytes, Blocks, SmallFiles uint64
	BlocksChecked, SmallFilesChecked   uint64
	// BlockSize is the most content that one block of the volume has.
	BlockSize uint64
	// Complete says that everything in scope was challenged, not a sample.
	Complete bool
	// ProofBytes counts all messages from the server.
	ProofBytes uint64
	// Damage may be empty although the verdict is Damaged, if the answer was false
	// as a whole. Truncated says that it ends after 100,000 ranges.
	Damage    []Damage
	Truncated bool
	// DamagedVersions are the kept versions in which this agent has found damage, now or
	// earlier, and that have not passed a full audit since. They may be outside the scope.
	DamagedVersions VersionSet
	// Unanswered is this agent's record of challenges without an answer. One that has been
	// settled stays for 30 days.
	Unanswered []Unanswered
	// RebalancedIn is the version that applied the server's proposal, if one did.
	RebalancedIn uint64
	// Coverage is set if the options had a Walk.
	Coverage *Coverage
	// Evidence is the path of the file, if it was written. There is none of a server that signs nothing.
	Evidence string
	// Cluster is set for a volume on one. Each node has proved its own pieces of the blocks
	// that are counted above. The Verdict is the worst of theirs.
	Cluster *ClusterResult
}

// Audit has the server prove that it holds the latest version, or those that the options name.
//
// The error is nil only if the verdict is Intact. With the other verdicts it wraps
// ErrDamaged, ErrRollback or ErrUnreachable, and the result is still returned.
func (v *Volume) Audit(ctx context.Context, options AuditOptions) (*AuditResult, error) {
	c, err := options.challenge()
	if err != nil {
		return nil, err
	}
	if options.Walk != nil && (options.Full || len(options.Names) > 0 || options.Version != 0) {
		return nil, errorf(ErrInvalid, "a walk goes with a sample of the whole volume")
	}
	if options.AllVersions && options.Version != 0 {
		return nil, errorf(ErrInvalid, "an audit is of one version or of all versions, not both")
	}
	a := &audit{Volume: v, challenge: c, options: options}
	for attempt := 1; ; attempt++ {
		if err = a.attempt(ctx); verdictOf(err) != Unreachable || a.result.Cluster != nil || attempt == auditAttempts || ctx.Err() != nil {
			break
		}
		time.Sleep(retryPause)
	}
	if err == nil && a.proposal != nil && !options.NoRebalance && !v.client.IsAuditor() {
		a.result.RebalancedIn, err = v.follow(ctx, a.proposal)
	}
	if a.result.Verdict = verdictOf(err); a.result.Verdict == "" {
		return nil, err
	}
	return &a.result, err
}

func (o *AuditOptions) challenge() (c challenge.Challenge, err error) {
	c = challenge.Challenge{Seed: challenge.NewSeed(), Full: o.Full}
	if c.Names, err = cleanNames(o.Names); err != nil {
		return c, err
	}
	if !o.Full {
		c.Samples, err = challenge.SampleSize(cmp.Or(o.Confidence, DefaultConfidence), cmp.Or(o.Loss, DefaultLoss))
	}
	if err == nil {
		_, err = c.MarshalBinary()
	}
	return c, invalid(err)
}

// verdictOf returns "" for an error that says nothing of the server.
func verdictOf(err error) Verdict {
	switch {
	case err == nil:
		return Intact
	case errors.Is(err, ErrRollback):
		return Rollback
	case errors.Is(err, ErrDamaged):
		return Damaged
	case errors.Is(err, ErrUnreachable):
		return Unreachable
	}
	return ""
}

// An audit keeps its challenge, and the version that it was put to, from one
// attempt to the next.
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
	// foundDamage says that a lesson is of damage.
	foundDamage bool
	// recoveries is the state's count when the attempt began.
	recoveries uint64
	// journaled are the challenges that have failed. They stay in the journal until the lessons are stored.
	journaled []*journalEntry
	// provedObjects spares a later round of an audit of all versions what an earlier one has proved.
	provedObjects map[objectKey]bool
	// exhaustive says that the positions being listed are part of a full audit.
	exhaustive bool

	// blamed is the first version that was found damaged, and witness a damaged block of it.
	blamed  uint64
	witness []uint64
	// failed are all versions that were. A false answer names no range that would lead to them.
	failed []uint64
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
	defer s.cancel()
	received := a.result.ProofBytes
	a.result = AuditResult{}
	journalErr := a.adoptJournal()
	err = s.refresh(0)
	a.recoveries = s.state.Recoveries
	snapshot := s.snapshot()
	if err == nil && s.shards.Spread() && s.head != nil {
		err = a.runOnNodes(s)
	} else {
		snapshot.Fresh = snapshot.Fresh && err == nil
		err = a.runOnServer(s, err)
	}
	isSample := !a.result.Complete || a.options.Walk != nil // a walk speaks of the earlier versions too
	if err == nil && journalErr != nil && isSample {
		err = fmt.Errorf("a sample gives no verdict while an unanswered challenge or damage can't be put on record; remove the cause, or audit in full: %w", journalErr)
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
	for range maxRounds {
		err := a.round(s)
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
		a.latestDamaged = false
		a.evidence.discard()
		a.evidence = nil
		// A node that the cache has as missing may be in use again.
		s.nodes = &remoteNodes{session: s, only: s.nodes.only}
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
	a.saveEvidence(s, err)
	a.result.Coverage = a.coverage
	a.result.Unanswered = a.known.unanswered(a.node)
	a.result.DamagedVersions = a.known.Findings.stillKept(s.head)
	return err
}

func lacksVersions(d Damage) bool { return d.Versions == "" }

// learn applies a lesson now to what this audit knows, and at its end to what is stored. A
// lesson must replace what a health refers to, not change it.
func (a *audit) learn(lesson func(*health)) {
	lesson(&a.known)
	a.lessons = append(a.lessons, lesson)
}

// remember writes down what the audits of the servers have learnt, if anything.
func (a *audit) remember(s *session, damaged, intact bool, audits ...*audit) {
	var err error
	defer func() {
		for _, a := range audits {
			if err != nil && a.foundDamage {
				a.journalDamage(a.node, a.challenge.Piece)
			}
			a.closeJournal(err == nil)
		}
	}()
	cleared := s.state.Damaged && intact && a.result.Complete && len(a.challenge.Names) == 0 && a.options.Version == 0
	if !damaged && !cleared && !slices.ContainsFunc(audits, func(a *audit) bool { return len(a.lessons) > 0 }) {
		return
	}
	err = a.updateState(func(st *state) error {
		st.Damaged = damaged || st.Damaged && !cleared
		for _, a := range audits {
			for _, lesson := range a.lessons {
				lesson(st.healthOf(a.node, a.challenge.Piece))
			}
		}
		if st.Recoveries != a.recoveries { // the lessons may be of a history that has been given up
			st.afterRecovery()
		}
		return nil
	})
	if err != nil {
		a.client.options.Warn(err)
	}
}

// put is exchange for a fresh challenge, whose proof can clear what is on record.
func (a *audit) put(s *session, head *volume.SignedHead, c challenge.Challenge) error {
	err := a.exchange(s, head, c)
	if err == nil && a.result.Complete && len(c.Names) == 0 {
		a.provedVersion(s, head.Version)
	}
	return err
}

// exchange puts a challenge, and makes its report the audit's result. Every challenge goes
// through here, so that none blames the server for an expired version, and none is forgotten.
func (a *audit) exchange(s *session, head *volume.SignedHead, c challenge.Challenge) error {
	c.Piece = a.server.piece
	entry := a.journal(c, head.Version)
	witness, answer := a.verify(s, head, c)
	if answer == nil {
		entry.remove()
	} else {
		a.journaled = append(a.journaled, entry)
	}
	outcome := answer
	if accuses(answer) {
		a.evidence.accuse()
		outcome = a.accuse(s, head.Version, witness, answer)
	}
	a.recordOutcome(c, head.Version, answer, outcome)
	return outcome
}

func (a *audit) verify(s *session, head *volume.SignedHead, c challenge.Challenge) (witness []uint64, _ error) {
	verifier, err := challenge.NewVerifier(head.Bytes, s.keys.public...)
	if err != nil { // a head that the tenant has signed leads to these very bytes
		return nil, fmt.Errorf("%w: %w", challenge.ErrBadVolume, err)
	}
	if a.options.Progress != nil {
		verifier.Progress = func(r *challenge.Report) {
			total := r.Blocks + r.Small
			if !r.Complete {
				total = min(r.Blocks, uint64(c.Samples)) + min(r.Small, uint64(c.Samples))
			}
			a.options.Progress(r.BlocksChecked+r.SmallChecked, total)
		}
	}
	first := true
	report, err := verifier.Audit(c, func(c challenge.Challenge) (io.ReadCloser, error) {
		answer, err := s.ask(a.server, head, c, &a.proposal)
		if err == nil && first && a.options.Evidence != "" {
			err = a.record(s, head, answer)
		}
		first = false
		return answer, err
	})
	a.result = AuditResult{
		Entries: report.Entries, Bytes: report.Bytes, Blocks: report.Blocks, SmallFiles: report.Small,
		BlocksChecked: report.BlocksChecked, SmallFilesChecked: report.SmallChecked,
		Complete: report.Complete, Truncated: report.Truncated, BlockSize: uint64(head.Params.BlockSize),
	}
	for _, d := range report.Damage {
		a.result.Damage = append(a.result.Damage, s.nameDamage(head, d)...)
	}
	return report.Witness, err
}

// nameDamage finds the names that a lost run of the catalog had. The parents of
// the lost nodes know the first and the last.
func (s *session) nameDamage(head *volume.SignedHead, d challenge.Damage) (named []Damage) {
	if d.Name != "" {
		return []Damage{{Name: d.Name, Offset: d.Offset, Length: d.Length, Reason: d.Reason}}
	}
	for _, err := range bplusht.Open(s.nodes, head.Catalog, 0).Scan(d.Offset, d.Offset+d.Length) {
		if lost, ok := errors.AsType[*bplusht.LostError](err); ok {
			named = append(named, catalogDamage(lost))
		}
	}
	if len(named) == 0 {
		return []Damage{{Reason: d.Reason}}
	}
	return named
}

func catalogDamage(lost *bplusht.LostError) Damage {
	return Damage{Name: volume.NameOf(lost.First), Through: volume.NameOf(lost.Last), Reason: challenge.LostIndex}
}
