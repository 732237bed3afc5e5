package client

import (
	"errors"
	"slices"

	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

const maxSuspected = 256

// A suspicion is damage that an audit has found. A later sample would most likely miss
// it, and must not say "intact" for that reason.
type suspicion struct {
	// Witness is a damaged block of Version, if one is known.
	Version uint64   `json:"version"`
	Witness []uint64 `json:"witness,omitempty"`
	// Ranges are what was damaged. With none, all is suspect.
	Ranges []suspectRange `json:"ranges,omitempty"`
}

type suspectRange struct {
	Name   []byte           `json:"name"`
	Offset uint64           `json:"offset"`
	Length uint64           `json:"length"`
	Reason challenge.Reason `json:"reason"`
	// Versions are set if the range was traced through the kept versions.
	Versions VersionSet `json:"versions,omitempty"`
}

// damageIn returns the ranges, without the versions that latest no longer keeps.
func (known *suspicion) damageIn(latest *volume.SignedHead) (damage []Damage) {
	for _, r := range known.Ranges {
		versions := r.Versions.keptBy(latest)
		if r.Versions == "" || versions != "" {
			damage = append(damage, Damage{Name: string(r.Name), Offset: r.Offset, Length: r.Length, Reason: r.Reason, Versions: versions})
		}
	}
	return damage
}

// suspect returns what to remember after a damaged verdict. What an earlier audit found
// outside this one's scope stays.
func (a *audit) suspect(old *suspicion) *suspicion {
	next := &suspicion{Version: a.blamed, Witness: a.witness}
	for _, d := range a.result.Damage {
		if d.Name == "" || d.Through != "" {
			return next
		}
		next.Ranges = append(next.Ranges, suspectRange{[]byte(d.Name), d.Offset, d.Length, d.Reason, d.Versions})
	}
	if old != nil && len(next.Ranges) > 0 && (len(a.challenge.Names) > 0 || !a.result.Complete) {
		for _, r := range old.Ranges {
			isFoundAgain := slices.ContainsFunc(next.Ranges, func(n suspectRange) bool { return string(n.Name) == string(r.Name) })
			// A range that was traced through the kept versions may live on in an earlier one.
			isGone := r.Versions == "" && slices.ContainsFunc(a.rechecked, func(name string) bool { return volume.Under(string(r.Name), name) })
			if !isFoundAgain && !isGone {
				next.Ranges = append(next.Ranges, r)
				if old.Version != next.Version { // the witness would vouch for a range that this version may lack
					next.Witness = nil
				}
			}
		}
		if len(old.Ranges) == 0 {
			next.Ranges = nil
		}
	}
	if len(next.Ranges) > maxSuspected {
		next.Ranges = nil
	}
	return next
}

// recheck comes before a sample while anything on record speaks against it, and ends with a
// full audit of the same scope. Nothing less clears it: files share blocks, and names change.
func (a *audit) recheck(s *session, head *volume.SignedHead) error {
	isEarlier := head.Version < s.head.Version
	doubted := a.known.Suspicion != nil || a.known.hasOpenLapse() || isEarlier && a.known.doubtsHistory()
	switch {
	case a.challenge.Full, !doubted && a.known.Findings == nil:
		return nil
	case !doubted:
		return a.recheckAdded(s, head)
	}
	if a.known.Suspicion != nil && len(a.challenge.Names) == 0 && !isEarlier {
		if err := a.confirm(s, head, a.known.Suspicion); err != nil {
			return err
		}
	}
	return a.put(s, head, challenge.Challenge{Seed: challenge.NewSeed(), Full: true, Names: a.challenge.Names})
}

// confirm looks where the damage was, which settles it cheaply as long as it is there.
func (a *audit) confirm(s *session, head *volume.SignedHead, known *suspicion) error {
	if known.Version == head.Version && len(known.Witness) > 0 {
		err := a.put(s, head, challenge.Challenge{Seed: challenge.NewSeed(), Blocks: known.Witness})
		if errors.Is(err, ErrDamaged) && len(known.Ranges) > 0 {
			a.result.Damage = known.damageIn(s.head)
			// The latest version has been audited before an earlier one is, so the old trace will do.
			a.traced = head.Version < s.head.Version && !slices.ContainsFunc(a.result.Damage, lacksVersions)
		}
		if err != nil {
			return err
		}
	}
	c, index := challenge.Challenge{Seed: challenge.NewSeed(), Full: true}, volume.OpenIndex(s.nodes, &head.Head)
	for _, r := range known.Ranges {
		// The audit itself will meet whatever keeps a name from being looked up.
		if e, err := index.Stat(string(r.Name)); (e != nil || err != nil) && !slices.Contains(c.Names, string(r.Name)) {
			c.Names = append(c.Names, string(r.Name))
		}
	}
	if len(c.Names) == 0 {
		return nil
	}
	err := a.put(s, head, c)
	if a.result.Complete && head == s.head {
		for _, r := range known.Ranges {
			a.rechecked = append(a.rechecked, string(r.Name))
		}
	}
	a.result.Complete = false
	if errors.Is(err, challenge.ErrNoSuchName) {
		return nil
	}
	return err
}
