package client

import (
	"cmp"
	"context"
	"errors"
	"time"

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

	// ofRepair leaves earlier challenges pending. Their damage may be in other files or versions
	// than the copy at hand, and during a rollback they may be for another history.
	ofRepair bool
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
