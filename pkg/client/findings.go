package client

import (
	"cmp"
	"reflect"
	"slices"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

// findings say in which versions damage was found. A suspicion ends when the latest version
// is proved, but the damaged blocks may live on in earlier ones.
type findings struct {
	// Versions have not passed a full audit since. One that expires leaves a zero here, like
	// one that is not known, because other kept versions may share its blocks.
	Versions VersionSet `json:"versions"`
	// Last is the latest damage that was found.
	Last *suspicion `json:"last,omitempty"`
	// Spared is a version that is known to have none of that damage, or zero.
	Spared uint64 `json:"spared,omitempty"`
}

// with returns the findings after more damage. f may be nil.
func (f *findings) with(kept volume.Kept, last *suspicion, versions ...uint64) *findings {
	next := &findings{Last: last}
	if f != nil {
		versions = append(f.Versions.List(), versions...)
	}
	if f != nil && last == nil {
		next.Last = f.Last
	}
	versions = slices.Clone(versions)
	for i, version := range versions {
		if !kept.Has(version) {
			versions[i] = 0
		}
	}
	next.Versions = versionSetOf(versions...)
	return next
}

// without returns the findings after a version has been proved in full. f may be nil.
func (f *findings) without(proved uint64) *findings {
	if f == nil {
		return nil
	}
	rest := slices.DeleteFunc(f.Versions.List(), func(version uint64) bool { return version == proved })
	if len(rest) == 0 {
		return nil
	}
	return &findings{Versions: versionSetOf(rest...), Last: f.Last, Spared: f.Spared}
}

// sparing returns the findings after a version has been shown to have none of their damage. f may be nil.
func (f *findings) sparing(version uint64) *findings {
	if f == nil {
		return nil
	}
	next := *f
	next.Spared = version
	return &next
}

// stillKept returns the versions to tell the user of. f may be nil.
func (f *findings) stillKept(head *volume.SignedHead) VersionSet {
	if f == nil || head == nil {
		return ""
	}
	return f.Versions.keptBy(head)
}

// doubtsHistory reports whether anything on record keeps a sample of earlier versions from saying "intact".
func (h *health) doubtsHistory() bool {
	return h.Suspicion != nil || h.Findings != nil || h.hasOpenLapse()
}

// recordDamage follows a verdict of damage.
func (a *audit) recordDamage(s *session) {
	a.announceDamage()
	var kept volume.Kept
	if s.head != nil {
		kept = s.head.Kept
	}
	versions := append([]uint64{a.blamed}, a.failed...)
	sets := map[VersionSet]bool{}
	for _, d := range a.result.Damage {
		if !sets[d.Versions] {
			versions = append(versions, d.Versions.List()...)
		}
		sets[d.Versions] = true
	}
	a.latestDamaged = !a.traced || slices.Contains(versions, versionOf(s.head))
	latest := versionOf(s.head)
	now := *a // the lesson is applied again at the end, by when another round may have run
	a.learn(func(h *health) {
		h.Detections++
		var earlier *suspicion
		if h.Findings != nil {
			earlier = h.Findings.Last
		}
		wasSpared := h.Findings == nil || h.Findings.Spared == latest
		h.Findings = h.Findings.with(kept, now.suspect(earlier), versions...)
		if now.latestDamaged {
			h.Suspicion = now.suspect(h.Suspicion)
		} else if wasSpared {
			h.Findings.Spared = latest
		}
	})
}

// suspectAnyVersion records damage whose version is not known. A suspicion alone would not
// do: it has room for one version, and goes when that is proved.
func (h *health) suspectAnyVersion() {
	h.Detections++
	h.Suspicion = cmp.Or(h.Suspicion, new(suspicion))
	h.Findings = h.Findings.with(volume.Kept{}, nil, 0)
}

// afterRecovery adapts the records to a recovery. That makes an earlier version's files the
// latest. If it gives up the pin's history, a version's number may also stand for other
// blocks than it did, so no position on record can be challenged again.
func (st *state) afterRecovery() {
	st.health.afterRecovery()
	for i := range st.Pieces {
		st.Pieces[i].afterRecovery()
	}
}

func (h *health) afterRecovery() {
	if h.Findings != nil {
		h.Findings.Last = nil
	}
	if h.Findings != nil || h.Suspicion != nil {
		h.Detections++
		h.Suspicion = new(suspicion)
	}
	for _, p := range h.pending() {
		h.addLapse(lapse{Version: p.Version, Expired: time.Now().UTC()})
	}
	h.setPending(nil)
	if h.Walk != nil {
		h.Walk = &walkState{Completed: h.Walk.Completed} // a pass that is over
	}
}

// forget is learn for a lesson that clears damage. It is dropped if another process has
// recorded damage meanwhile, which this audit's proofs may be too old to disprove.
func (a *audit) forget(lesson func(*health)) {
	known := a.known
	a.learn(func(h *health) {
		// An earlier release changes the suspicion without counting.
		if h.Detections == known.Detections && reflect.DeepEqual(h.Suspicion, known.Suspicion) {
			lesson(h)
		}
	})
}

// provedVersion follows a fresh and whole proof of one version.
func (a *audit) provedVersion(s *session, version uint64) {
	kept := s.head.Kept
	isLatest := version == s.head.Version
	switch {
	case isLatest && kept.Expired+1 == version:
		a.provedAll()
	case isLatest && a.known.Suspicion != nil:
		// Commands other than audit, and earlier releases, record only a suspicion.
		suspected := a.known.Suspicion.Version
		a.forget(func(h *health) {
			h.Findings = h.Findings.with(kept, nil, suspected).without(version).sparing(version)
			h.Suspicion = nil
		})
	case isLatest && a.known.Findings != nil:
		a.forget(func(h *health) { h.Findings = h.Findings.without(version).sparing(version) })
	case a.known.Findings != nil:
		a.forget(func(h *health) { h.Findings = h.Findings.without(version) })
	}
}

// provedAll follows a fresh and whole proof of every kept version.
func (a *audit) provedAll() {
	a.examinedAll()
	if a.known.Suspicion != nil {
		a.forget(func(h *health) { h.Suspicion = nil })
	}
}

// examinedAll follows an answer for all of every kept version. Whatever damage that has
// shown takes the place of the old record.
func (a *audit) examinedAll() {
	a.settleLapses()
	if a.known.Findings != nil {
		a.forget(func(h *health) { h.Findings = nil })
	}
}

// recheckAdded comes before a sample of the latest version while damage is on record only for
// earlier ones. A put or a recovery may have brought their blocks back, so it challenges all
// that has been added since a version that had none of them.
func (a *audit) recheckAdded(s *session, head *volume.SignedHead) error {
	spared := a.known.Findings.Spared
	if spared == head.Version {
		return nil
	}
	if spared > head.Version || !head.Kept.Has(spared) || len(a.challenge.Names) > 0 {
		return a.put(s, head, challenge.Challenge{Seed: challenge.NewSeed(), Full: true, Names: a.challenge.Names})
	}
	if err := s.reachBack(spared); err != nil {
		return err
	}
	added, err := a.difference(s, step{head, s.history.at(spared)})
	if err != nil {
		return err
	}
	if damage, err := a.checkInventory(s, added, nil); err != nil {
		a.result = AuditResult{Damage: damage}
		return err
	}
	a.exhaustive = true
	defer func() { a.exhaustive = false }()
	for part := range slices.Chunk(slices.Concat(added.blocks, added.small), challenge.MaxSamples) {
		if err := a.put(s, head, listing(part)); err != nil {
			return err
		}
	}
	a.forget(func(h *health) { h.Findings = h.Findings.sparing(head.Version) })
	return nil
}

// recheckHistory ends each audit of a walk while damage may remain in an earlier version.
// It comes last, so that such damage does not keep the latest version from being audited.
func (a *audit) recheckHistory(s *session) error {
	if a.known.Findings == nil {
		return nil
	}
	passed := a.result
	if err := a.confirmFindings(s); err != nil {
		return err
	}
	if err := a.auditKept(s, nil, 0); err != nil {
		return err
	}
	a.result = passed
	return nil
}

func (a *audit) confirmFindings(s *session) error {
	last := a.known.Findings.Last
	if last == nil || last.Version > s.head.Version || !s.head.Kept.Has(last.Version) {
		return nil
	}
	if err := s.reachBack(last.Version); err != nil {
		return err
	}
	return a.confirm(s, s.history.at(last.Version), last)
}
