package client

import (
	"maps"
	"path"
	"slices"
	"sort"

	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// A nameScope is the names that an audit is about, and what has been found under them.
type nameScope struct {
	// outer are the names that lie under no other, as ascending keys.
	outer []string
	// unmet are the names that no entry has matched yet.
	unmet    map[string]bool
	hasSmall bool
}

func newNameScope(names []string) *nameScope {
	scope := &nameScope{unmet: map[string]bool{}}
	var last string
	for _, name := range slices.SortedFunc(slices.Values(names), volume.CompareNames) {
		scope.unmet[name] = true
		if last == "" || !volume.Under(name, last) {
			scope.outer = append(scope.outer, volume.Key(name))
			last = name
		}
	}
	return scope
}

func (n *nameScope) all() bool { return len(n.outer) == 0 }

// overlaps reports whether a key from first through last can be in scope.
func (n *nameScope) overlaps(first, last string) bool {
	i := sort.Search(len(n.outer), func(i int) bool {
		_, end := volume.KeyRange(n.outer[i])
		return end > first
	})
	return n.all() || i < len(n.outer) && n.outer[i] <= last
}

// meet notes an entry in scope, which matches its own name and those of its folders.
func (n *nameScope) meet(entry *volume.Entry) {
	n.hasSmall = n.hasSmall || entry.Kind == volume.Small
	for name := entry.Name; name != "." && len(n.unmet) > 0; name = path.Dir(name) {
		delete(n.unmet, name)
	}
}

// unknown returns the first name that has matched nothing, or "".
func (n *nameScope) unknown() string {
	if len(n.unmet) == 0 {
		return ""
	}
	return slices.Min(slices.Collect(maps.Keys(n.unmet)))
}
