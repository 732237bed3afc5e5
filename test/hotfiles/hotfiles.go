// Package hotfiles drives pkg/vfc and pkg/hht with a made-up load, as a server and
// an agent would, and measures the paths. It panics on errors.
package hotfiles

import (
	"math"
	"math/rand/v2"
	"sort"
	"strconv"

	"github.com/holdfast-pdp/holdfast/pkg/hht"
	"github.com/holdfast-pdp/holdfast/pkg/vfc"
)

// A Load asks for the file of rank r with a probability in proportion to 1/r.
type Load struct {
	cumulative []float64
	files      []int // by rank
	random     *rand.Rand
}

// NewLoad returns a load over files whose ranks are shuffled.
func NewLoad(files int, seed uint64) *Load {
	l := &Load{cumulative: make([]float64, files), random: rand.New(rand.NewPCG(seed, 0))}
	var sum float64
	for r := range l.cumulative {
		sum += 1 / float64(r+1)
		l.cumulative[r] = sum
	}
	l.Move()
	return l
}

// Move gives all files new ranks.
func (l *Load) Move() { l.files = l.random.Perm(len(l.cumulative)) }

func (l *Load) probability(rank int) float64 {
	return 1 / float64(rank+1) / l.cumulative[len(l.cumulative)-1]
}

// Entropy returns the least average path that any tree can have, in steps.
func (l *Load) Entropy() (bits float64) {
	for rank := range l.files {
		bits -= l.probability(rank) * math.Log2(l.probability(rank))
	}
	return bits
}

// Next returns the next file that is asked for.
func (l *Load) Next() int {
	return l.files[sort.SearchFloat64s(l.cumulative, l.random.Float64()*l.cumulative[len(l.cumulative)-1])]
}

// A Volume is a tree of small files that are named by their numbers.
type Volume struct {
	// VFC says whether proposals are made and applied.
	VFC             bool
	Swaps, Rebuilds int

	files   []hht.File
	places  []hht.Place
	tree    *hht.Tree
	tracker vfc.Tracker
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// NewVolume returns a balanced tree.
func NewVolume(files int, withVFC bool) *Volume {
	v := &Volume{VFC: withVFC, files: make([]hht.File, files)}
	for i := range v.files {
		v.files[i].Name = strconv.Itoa(i)
	}
	v.Rebuild()
	v.Rebuilds = 0
	return v
}

// Rebuild shapes the tree by the current weights.
func (v *Volume) Rebuild() {
	for i := range v.files {
		v.files[i].Weight = vfc.Weight(0, v.tracker.Counts.Of(v.files[i].Name))
	}
	var err error
	v.tree, v.places, err = hht.Build(nil, v.files)
	check(err)
	v.tracker.Rebuilt()
	v.Rebuilds++
}

// Depth returns the length of a file's path.
func (v *Volume) Depth(file int) int {
	leaf, err := v.tree.At(v.places[file])
	check(err)
	return leaf.Depth
}

// Audit asks for a file by name, and returns the length of the path that was sent.
func (v *Volume) Audit(file int) int {
	depth, name := v.Depth(file), v.files[file].Name
	if v.tracker.Record(name, uint64(len(v.files))) && v.VFC {
		check(v.tracker.Review(v.tree.All()))
	}
	switch cold, swap := v.tracker.SwapFor(name); {
	case !v.VFC:
	case v.tracker.WantsRebuild():
		v.Rebuild()
	case swap:
		other, err := strconv.Atoi(cold)
		check(err)
		check(vfc.Swap(v.tree, v.places[file], v.places[other]))
		v.places[file], v.places[other] = v.places[other], v.places[file]
		v.tracker.Swapped(name)
		v.Swaps++
	}
	return depth
}

// Run makes n audits, and returns their average path.
func (v *Volume) Run(l *Load, n int) float64 {
	total := 0
	for range n {
		total += v.Audit(l.Next())
	}
	return float64(total) / float64(n)
}
