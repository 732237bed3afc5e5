package css

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/holdfast-pdp/holdfast/internal/boltdb"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

const maxProblems = 1000

// A CheckReport is the result of an offline check.
type CheckReport struct {
	Volumes int
	store.Totals
	// Problems holds the first thousand of ProblemCount.
	Problems     []string
	ProblemCount int
	// Damage is what the problems cost the latest versions of the volumes.
	Damage []VolumeDamage
}

// VolumeDamage is a damaged range of a file in a volume.
type VolumeDamage struct {
	volume.ID
	challenge.Damage
}

func (r *CheckReport) problem(err error) {
	if r.ProblemCount++; r.ProblemCount <= maxProblems {
		r.Problems = append(r.Problems, err.Error())
	}
}

// Check reads the whole store in dir, which no server may be using. Damage is no
// error: it is in the report. bucket is nil unless the blocks are in one.
func Check(ctx context.Context, dir string, bucket store.Bucket) (*CheckReport, error) {
	identity, err := pki.Load(dir)
	if errors.Is(err, pki.ErrNoIdentity) {
		return nil, fmt.Errorf("%s holds no server identity; check --dir, and that its disk is mounted", dir)
	} else if err != nil {
		return nil, err
	}
	report := new(CheckReport)
	err = report.checkStore(ctx, dir, bucket, identity)
	if errors.Is(err, boltdb.ErrCorrupt) {
		report.problem(err)
		err = nil
	}
	return report, err
}

func (r *CheckReport) checkStore(ctx context.Context, dir string, bucket store.Bucket, identity *pki.Identity) error {
	st, err := store.Open(dir, store.Options{ReadOnly: true, Bucket: bucket})
	if err != nil {
		return err
	}
	defer st.Close()
	if err := st.CheckIndex(); err != nil {
		r.problem(err)
	}
	ids, listErr := st.Volumes()
	for _, id := range ids {
		check := &store.Check{Problem: func(err error) { r.problem(fmt.Errorf("%s: %w", id.Path(), err)) }}
		if check.Keys, err = storedKeys(st, identity.Authority, id.Tenant); err != nil {
			return err
		}
		check.Powers = make([]*bls.Powers, len(check.Keys))
		for i := range check.Powers {
			if check.Powers[i], err = storedPowers(st, id.Tenant, uint32(i+1)); err != nil {
				return err
			}
		}
		if err := r.checkVolume(ctx, st.Volume(id), id, check); err != nil {
			return err
		}
	}
	return listErr
}

func (r *CheckReport) checkVolume(ctx context.Context, v store.Volume, id volume.ID, check *store.Check) error {
	if check.Keys == nil {
		check.Problem(errors.New("the tenant's key is damaged; the server will fetch it from the KMC"))
	}
	before := r.ProblemCount
	if err := check.Run(ctx, v); err != nil {
		return err
	}
	r.Volumes++
	r.Add(check.Totals)
	if r.ProblemCount > before {
		for _, d := range selfAudit(ctx, v, check) {
			r.Damage = append(r.Damage, VolumeDamage{id, d})
		}
	}
	return nil
}

// selfAudit puts names to the damage, as far as it can.
func selfAudit(ctx context.Context, v store.Volume, check *store.Check) []challenge.Damage {
	head, _ := v.Latest() // a damaged one has been reported
	if head == nil {
		return nil
	}
	verifier, err := challenge.NewVerifier(head.Bytes, check.Keys...)
	if err != nil {
		return nil
	}
	src := source{v, func(epoch uint32) (*bls.Powers, error) {
		if powers := check.Powers[epoch-1]; powers != nil { // the walk keeps epoch within the head's
			return powers, nil
		}
		return nil, errNoPowers
	}}
	report, _ := verifier.Audit(challenge.Challenge{Seed: challenge.NewSeed(), Full: true}, func(c challenge.Challenge) (io.ReadCloser, error) {
		r, w := io.Pipe()
		go func() { w.CloseWithError(challenge.Prove(w, c, head.Bytes, batchSource{src, ctx})) }()
		return r, nil
	})
	return report.Damage
}
