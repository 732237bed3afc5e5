package client

import (
	"errors"
	"fmt"
	"io"

	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

// put is exchange for a fresh challenge, whose proof can clear what is on record.
func (a *audit) put(s *session, head *volume.SignedHead, c challenge.Challenge) error {
	err := a.exchange(s, head, c)
	if err == nil && a.result.Complete && len(c.Names) == 0 {
		a.provedVersion(s, head.Version)
	}
	if a.result.Complete && head == s.head {
		a.rechecked = append(a.rechecked, c.Names...)
	}
	return err
}

// exchange puts a challenge, and makes its report the audit's result. Every challenge goes
// through here, so that none blames the server for an expired version, and none is forgotten.
func (a *audit) exchange(s *session, head *volume.SignedHead, c challenge.Challenge) error {
	c.Piece = a.server.piece
	entry, err := a.announceChallenge(c, head.Version)
	if err != nil {
		return err
	}
	witness, answer := a.verify(s, head, c)
	if answer == nil {
		entry.remove()
	} else {
		a.announced = append(a.announced, entry)
	}
	if answer == nil && head.Hash == s.head.Hash {
		a.server.proved = s.head
	}
	if answer != nil && !a.exhaustive {
		// The sample may have hit a loss that is newer than those proofs.
		clear(a.provedObjects)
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
	verifier.Suspect = a.announceDamage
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
