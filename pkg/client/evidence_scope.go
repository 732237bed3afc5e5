package client

import (
	"math"

	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

// A Selection says how a challenge chose what the server had to prove.
type Selection string

// The selections.
const (
	// SelectAll is everything in scope.
	SelectAll Selection = "full"
	// SelectSample is a random sample, which follows from the challenger's seed.
	SelectSample Selection = "sample"
	// SelectListed is positions that the challenger listed. They say nothing of any others.
	SelectListed Selection = "listed"
)

// An EvidenceScope says what part of one version a signed answer is about.
type EvidenceScope struct {
	Selection Selection
	// Names are the files and folders in scope. With none it is the whole version, unless
	// positions were listed.
	Names []string
	// Blocks and SmallFiles are the size of the scope, and the other two that of the whole version.
	Blocks, SmallFiles               uint64
	VersionBlocks, VersionSmallFiles uint64
	// Piece of Pieces of each block, counted from 1, is what a node of a cluster answered for.
	// Both are zero for a single server.
	Piece, Pieces int
	// Complete says that all in scope was proved.
	Complete bool
	// Confidence is the probability with which damage to the share Loss of the scope's blocks,
	// or of its small files, would have shown, if the server could not foresee the seed. For a
	// complete proof it is 1, and Loss is 0. It is 0 for listed positions, and unless the
	// verdict is Intact.
	Confidence, Loss float64
}

func scopeOf(head *volume.SignedHead, c *challenge.Challenge, report *challenge.Report, verdict Verdict) *EvidenceScope {
	scope := &EvidenceScope{
		Names: c.Names, Blocks: report.Blocks, SmallFiles: report.Small,
		VersionBlocks: head.Catalog.Blocks, VersionSmallFiles: head.Catalog.Small,
	}
	if head.Params.Shards.Spread() {
		scope.Piece = c.Piece + 1
		scope.Pieces = head.Params.Shards.Total()
	}
	switch {
	case c.Full || report.Complete:
		scope.Selection = SelectAll
	case c.Samples > 0:
		scope.Selection = SelectSample
	default:
		scope.Selection = SelectListed
		scope.Blocks = uint64(len(c.Blocks))
		scope.SmallFiles = uint64(len(c.Small))
	}
	switch {
	case verdict != Intact:
	case scope.Selection == SelectAll:
		scope.Complete = true
		scope.Confidence = 1
	case scope.Selection == SelectSample:
		scope.Loss = DefaultLoss
		scope.Confidence = confidenceOf(c.Samples, DefaultLoss)
	}
	return scope
}

// confidenceOf undoes challenge.SampleSize. It rounds down, and never calls a sample certain.
func confidenceOf(samples int, loss float64) float64 {
	const digits = 1e6
	exact := -math.Expm1(float64(samples) * math.Log1p(-loss))
	return min(math.Floor(exact*digits), digits-1) / digits
}
