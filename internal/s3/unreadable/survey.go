package unreadable

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
)

const (
	sampleSize = 128
	// An object is probed at one byte in each of its first regions, which is all of a pack.
	probedRegions = 8
	// refusedShare is less than what one machine holds, in a store of up to about 16.
	refusedShare = 32
)

// survey returns an error if so many objects can't be read at all that a part of the store may
// be down. One such object never is too many.
//
// A store that has lost touch with a machine refuses that machine's objects, so few refusals
// are tolerated. To cut a body it must have found the object, so any minority may be cut.
func (j *Judge) survey(ctx context.Context, suspects []Range) error {
	objects, err := j.store.Sample(ctx, sampleSize)
	if err != nil {
		return err
	}
	for _, r := range suspects {
		objects = append(objects, r.Object)
	}
	slices.Sort(objects)
	objects = slices.Compact(objects)

	var failed, refused atomic.Int64
	err = each(ctx, objects, func(ctx context.Context, object string) error {
		err := j.probe(ctx, object)
		if !IsSymptom(err) {
			return err
		}
		failed.Add(1)
		if errors.Is(err, ErrRefused) {
			refused.Add(1)
		}
		return nil
	})
	if err != nil {
		return err
	}
	tried := int64(len(objects))
	if refused.Load() > max(1, tried/refusedShare) || failed.Load() > max(1, (tried-1)/2) {
		return fmt.Errorf("%d of %d objects that were tried can't be read at all, as when a part of the store is down; "+
			"if none is, run css with --s3-accept-unreadable to have them named as damage", failed.Load(), tried)
	}
	return nil
}

// probe returns nil if some part of an object can be read, or the store says that it is absent.
func (j *Judge) probe(ctx context.Context, object string) error {
	var symptom error
	for i := range int64(probedRegions) {
		n, err := j.store.Read(ctx, Range{object, i * regionSize, 1})
		switch {
		case IsSymptom(err):
			symptom = err
		case err != nil:
			return err
		case n == 0: // the object ends before here
			return symptom
		default:
			return nil
		}
	}
	return symptom
}
