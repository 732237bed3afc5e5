package challenge

import (
	"errors"
	"io"
)

// maxFollowUps bounds the challenges spent on narrowing down failed proofs. One
// bad block in a full batch takes 22.
const maxFollowUps = 128

// Audit is Verify with a prover at hand, which ask challenges. If a proof fails
// although the prover admits no loss, Audit bisects that batch with further
// challenges, to name the blocks at fault.
func (v *Verifier) Audit(c Challenge, ask func(Challenge) (io.ReadCloser, error)) (*Report, error) {
	put := func(c Challenge, progress func(*Report)) (*Report, error) {
		answer, err := ask(c)
		if err != nil {
			return new(Report), err
		}
		defer answer.Close()
		return v.read(c, answer, progress)
	}
	report, err := put(c, v.Progress)
	if err != nil || len(report.suspects) == 0 {
		return report, report.conclude(err)
	}
	b := bisection{report: report, put: put, piece: c.Piece, budget: maxFollowUps}
	suspects := report.suspects
	report.suspects = nil
	for _, blocks := range suspects {
		b.narrow(blocks)
	}
	if len(report.Damage) == 0 {
		err = falseAnswer(errors.New("a proof failed, although its blocks were then proved in smaller batches"))
	}
	return report, report.conclude(err)
}

type bisection struct {
	report *Report
	put    func(Challenge, func(*Report)) (*Report, error)
	piece  int
	budget int
}

// narrow looks into blocks whose joint proof has failed.
func (b *bisection) narrow(blocks []block) {
	if len(blocks) == 1 {
		b.report.addBlocks(blocks, FalseProof)
		return
	}
	b.challenge(blocks[:len(blocks)/2])
	b.challenge(blocks[len(blocks)/2:])
}

func (b *bisection) challenge(blocks []block) {
	if b.budget == 0 {
		b.report.addBlocks(blocks, Unproved)
		return
	}
	b.budget--
	c := Challenge{Seed: NewSeed(), Piece: b.piece}
	for _, block := range blocks {
		c.Blocks = append(c.Blocks, block.position)
	}
	found, err := b.put(c, nil)
	if err != nil {
		b.budget = 0
		b.report.addBlocks(blocks, Unproved)
		return
	}
	for _, d := range found.Damage {
		b.report.add(d)
	}
	for _, suspects := range found.suspects {
		b.narrow(suspects)
	}
}
