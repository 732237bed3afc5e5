package client

import (
	"slices"
	"strconv"
	"strings"

	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// A VersionSet is some versions of a volume, written as ascending runs: "1-3, 7".
// It is a string so that a Damage stays comparable, and small however many versions share it.
type VersionSet string

// versionSetOf takes versions in any order, and with repeats.
func versionSetOf(versions ...uint64) VersionSet {
	return VersionSet(volume.FormatVersions(slices.Compact(slices.Sorted(slices.Values(versions)))))
}

// List returns the versions in ascending order. It leaves out a run that is malformed.
func (s VersionSet) List() []uint64 {
	var versions []uint64
	for run := range strings.SplitSeq(string(s), ", ") {
		from, to, isRange := strings.Cut(run, "-")
		if !isRange {
			to = from
		}
		first, errFirst := strconv.ParseUint(from, 10, 63)
		last, errLast := strconv.ParseUint(to, 10, 63)
		if errFirst != nil || errLast != nil {
			continue
		}
		for version := first; version <= last; version++ {
			versions = append(versions, version)
		}
	}
	return versions
}

// keptBy returns those of the versions that latest keeps.
func (s VersionSet) keptBy(latest *volume.SignedHead) VersionSet {
	return versionSetOf(slices.DeleteFunc(s.List(), func(version uint64) bool {
		return version > latest.Version || !latest.Kept.Has(version)
	})...)
}
