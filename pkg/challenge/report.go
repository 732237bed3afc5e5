package challenge

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
)

// The verdicts other than "intact".
var (
	// ErrDamaged means that the report lists damage.
	ErrDamaged = errors.New("stored data is damaged")
	// ErrFalseAnswer means that an answer is malformed, cut short, padded or untrue.
	ErrFalseAnswer = errors.New("the answer to the challenge is false")
	// ErrNoSuchName means that a name in scope was proved to match nothing.
	ErrNoSuchName = errors.New("no such file or folder")
	// ErrBadChallenge means that a challenge can't be put to the volume.
	ErrBadChallenge = errors.New("bad challenge")
	// ErrBadVolume means that the tenant signed trees that contradict each other.
	// That is not the prover's fault.
	ErrBadVolume = errors.New("the tenant signed a malformed volume")
)

// A Reason says how damage came to light.
type Reason string

// The reasons.
const (
	// Lost is a block or a tag that the prover says it no longer has.
	Lost Reason = "lost"
	// LostIndex is a range whose tree node the prover says it no longer has.
	LostIndex Reason = "lost-index"
	// FalseProof is a block for which the prover gave a false proof or false bytes.
	FalseProof Reason = "false-proof"
	// Unproved is a block in a batch whose proof failed and was not narrowed down.
	Unproved Reason = "unproved"
)

// Damage is a range of a file that the prover did not prove.
type Damage struct {
	// Name is empty where the catalog itself is lost. Offset and Length then
	// count its entries.
	Name           string
	Offset, Length uint64
	Reason         Reason
}

const maxDamage = 100_000

// A Report says what an audit looked at and what it found.
type Report struct {
	// Entries, Bytes, Blocks and Small are the size of the scope.
	Entries, Bytes, Blocks, Small uint64
	BlocksChecked, SmallChecked   uint64
	// Complete says that the audit covered the whole scope, not a sample.
	Complete bool
	// Damage is sorted, with touching ranges joined. It ends after 100,000
	// ranges; Truncated says whether there were more.
	Damage    []Damage
	Truncated bool
	// Witness has the positions of some damaged blocks, or of none. A challenge of them
	// shows at little cost whether this version is still damaged.
	Witness []uint64

	unknown  []string
	suspects [][]block // batches whose proofs failed
}

func (r *Report) hasFault() bool { return len(r.Damage) > 0 || len(r.suspects) > 0 }

// absorb extends d by next if that begins inside it or at its end.
func (d *Damage) absorb(next Damage) bool {
	if d.Name != next.Name || d.Reason != next.Reason || next.Offset < d.Offset || next.Offset > d.Offset+d.Length {
		return false
	}
	d.Length = max(d.Length, next.Offset+next.Length-d.Offset)
	return true
}

func (r *Report) add(d Damage) {
	switch n := len(r.Damage); {
	case n > 0 && r.Damage[n-1].absorb(d):
	case n == maxDamage:
		r.Truncated = true
	default:
		r.Damage = append(r.Damage, d)
	}
}

func (r *Report) addBlocks(blocks []block, reason Reason) {
	if len(blocks) > 0 && r.Witness == nil {
		r.Witness = []uint64{blocks[0].position}
	}
	for _, b := range blocks {
		r.add(Damage{b.name, b.offset, b.Length, reason})
	}
}

// conclude tidies r and returns its verdict. err is why the walk stopped early,
// if it did. Damage that was seen by then still counts.
func (r *Report) conclude(err error) error {
	for _, blocks := range r.suspects {
		r.addBlocks(blocks, Unproved)
	}
	found := r.Damage
	slices.SortFunc(found, func(a, b Damage) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Offset, b.Offset)) })
	r.Damage, r.suspects = nil, nil
	for _, d := range found {
		r.add(d)
	}
	r.Complete = r.Complete && err == nil
	switch {
	case len(r.Damage) > 0 && err != nil:
		return fmt.Errorf("%w; and then: %w", ErrDamaged, err)
	case len(r.Damage) > 0:
		return ErrDamaged
	case err == nil && len(r.unknown) > 0:
		return fmt.Errorf("%w: %q", ErrNoSuchName, r.unknown[0])
	}
	return err
}
