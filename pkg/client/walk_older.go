package client

import (
	"slices"

	"github.com/holdfast-pdp/holdfast/internal/shuffle"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// An olderWalk is the part of a pass that covers the kept versions before the pass's own.
// It takes them one at a time, the latest first, and of each only what the next version
// lacks. An audit so reads no more of the trees than where those two differ.
type olderWalk struct {
	// Version is the one at hand, or zero at the end. Done of its objects are covered.
	Version uint64 `json:"version"`
	Done    uint64 `json:"done"`
	Covered uint64 `json:"covered"`
	Total   uint64 `json:"total"`
}

// A step is a kept version, and the next kept one.
type step struct{ head, next *volume.SignedHead }

// olderSteps returns the steps for the kept versions before base, the latest first.
func olderSteps(s *session, base uint64) (steps []step, _ error) {
	heads, err := keptHeads(s, base)
	if err != nil {
		return nil, err
	}
	for i := 1; i < len(heads); i++ {
		steps = append(steps, step{heads[i], heads[i-1]})
	}
	return steps, nil
}

// difference gives the same inventory at every call, as long as no tree node is lost.
func (a *audit) difference(s *session, at step) (*inventory, error) {
	return newSurvey(s.nodes, a.server.piece, nil).add(at.head, at.next)
}

// beginOlder counts what there is to cover.
func (a *audit) beginOlder(s *session, base uint64) (*olderWalk, error) {
	steps, err := olderSteps(s, base)
	if err != nil {
		return nil, err
	}
	w := new(olderWalk)
	for _, at := range steps {
		found, err := a.difference(s, at)
		if err != nil {
			return nil, err
		}
		w.Version = max(w.Version, at.head.Version)
		w.Total += uint64(len(found.blocks) + len(found.small))
	}
	return w, nil
}

// walkOlder covers up to n more objects, and adds what it has checked to passed.
func (a *audit) walkOlder(s *session, pass *walkState, n uint64, passed *AuditResult) error {
	w := pass.Older
	if w.Version == 0 {
		return nil
	}
	steps, err := olderSteps(s, pass.Version)
	if err != nil {
		return err
	}
	for _, at := range steps {
		if at.head.Version > w.Version {
			continue
		}
		if at.head.Version < w.Version {
			w.Version = at.head.Version
			w.Done = 0
		}
		before := w.Covered
		finished, err := a.walkStep(s, pass, at, n, passed)
		if err != nil || !finished {
			return err
		}
		n -= w.Covered - before
	}
	// The rest, if there is any, has expired.
	*w = olderWalk{Covered: w.Covered, Total: w.Covered}
	return nil
}

func (a *audit) walkStep(s *session, pass *walkState, at step, n uint64, passed *AuditResult) (finished bool, _ error) {
	w := pass.Older
	found, err := a.difference(s, at)
	if err != nil {
		return false, err
	}
	if damage, err := a.checkInventory(s, found, nil); err != nil {
		a.result = *passed
		a.result.Damage = damage
		return false, err
	}
	objects := slices.Concat(found.blocks, found.small)
	total := uint64(len(objects))
	order := shuffle.New(pass.Key, total)
	var share []object
	for turn := w.Done; turn < min(total, w.Done+n); turn++ {
		share = append(share, objects[order.At(turn)])
	}
	covered, err := a.putShare(s, at.head, share, passed)
	w.Done += covered
	w.Covered += covered
	w.Total = max(w.Total, w.Covered)
	return w.Done >= total, err
}
