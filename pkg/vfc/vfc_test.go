package vfc_test

import (
	"bytes"
	"fmt"
	"math"
	"testing"

	"github.com/holdfast-pdp/holdfast/pkg/hht"
	"github.com/holdfast-pdp/holdfast/pkg/vfc"
	"github.com/holdfast-pdp/holdfast/test/hotfiles"
)

func TestASteadyLoadSettlesNearItsEntropy(t *testing.T) {
	for _, files := range []int{64, 1024, 10_000} {
		load, v := hotfiles.NewLoad(files, 1), hotfiles.NewVolume(files, true)
		v.Run(load, 20_000+8*files)
		before := v.Rebuilds
		if path := v.Run(load, 50_000); path > load.Entropy()+1 || v.Rebuilds > before+2 {
			t.Errorf("%d files: a path of %.2f for an entropy of %.2f, and %d more rebuilds", files, path, load.Entropy(), v.Rebuilds-before)
		}
	}
}

func TestAMovedHotSetIsFollowed(t *testing.T) {
	const files = 1024
	paths := map[bool]float64{}
	for _, on := range []bool{false, true} {
		load, v := hotfiles.NewLoad(files, 1), hotfiles.NewVolume(files, on)
		v.Run(load, 20_000)
		v.Rebuild()
		load.Move()
		if paths[on] = v.Run(load, 20_000); on && (v.Swaps == 0 || v.Rebuilds > 100) {
			t.Errorf("%d swaps and %d rebuilds", v.Swaps, v.Rebuilds)
		}
	}
	if paths[true] >= min(paths[false], math.Log2(files)) {
		t.Errorf("the paths are %v", paths)
	}
}

// Sorted, as the paper compares them, the weights before and after are the same.
func TestWeightsAreComparedFileByFile(t *testing.T) {
	var tracker vfc.Tracker
	for range 100 {
		tracker.Record("b", 3)
	}
	for hot, want := range map[string]bool{"a": true, "b": false} {
		files := []hht.File{{Name: "a", Weight: 1}, {Name: "b", Weight: 1}, {Name: "c", Weight: 1}}
		files[hot[0]-'a'].Weight = vfc.Weight(0, 100)
		tree, _, _ := hht.Build(nil, files)
		if err := tracker.Review(tree.All()); err != nil || tracker.WantsRebuild() != want {
			t.Errorf("built for %s: rebuild is %v (%v)", hot, !want, err)
		}
	}
}

func TestTheLightestCooledFileIsSwapped(t *testing.T) {
	var tracker vfc.Tracker
	var files []hht.File
	for i := range 100 {
		f := hht.File{Name: fmt.Sprint(i), Weight: 1}
		if i < 16 {
			f.Weight = uint64(100 + i)
		}
		if i < 16 && i != 3 && i != 9 {
			f.Priority = 50 // these stay hot
		}
		files = append(files, f)
	}
	for name, count := range map[string]int{"70": 5, "80": 4, "90": 1} {
		for range count {
			tracker.Record(name, 100)
		}
	}
	tree, _, _ := hht.Build(nil, files)
	if err := tracker.Review(tree.All()); err != nil {
		t.Fatal(err)
	}

	saved, _ := tracker.AppendBinary(nil)
	var restarted vfc.Tracker
	if err := restarted.UnmarshalBinary(saved); err != nil || restarted.Counts.Of("70") != 5 {
		t.Fatalf("after a restart: %v", err)
	}
	for hot, want := range map[string]string{"70": "3", "80": "9", "90": "", "0": ""} {
		if cold, _ := restarted.SwapFor(hot); cold != want {
			t.Errorf("%s is to swap with %q, not %q", hot, cold, want)
		}
	}
	for n := range saved {
		if restarted.UnmarshalBinary(bytes.Clone(saved[:n])) == nil {
			t.Errorf("%d bytes pass for a tracker", n)
		}
	}
}

func Example() {
	// A server counts, and reviews the tree when the tracker says so.
	files := make([]hht.File, 1000)
	for i := range files {
		files[i] = hht.File{Name: fmt.Sprint("file-", i), Weight: vfc.Weight(0, 0)}
	}
	tree, places, _ := hht.Build(nil, files)
	var tracker vfc.Tracker
	for !tracker.WantsRebuild() {
		if tracker.Record("file-7", 1000) {
			_ = tracker.Review(tree.All())
		}
	}
	before, _ := tree.At(places[7])

	// The tenant builds the tree anew, with the server's counts.
	for i := range files {
		files[i].Weight = vfc.Weight(files[i].Priority, tracker.Counts.Of(files[i].Name))
	}
	tree, places, _ = hht.Build(nil, files)
	after, _ := tree.At(places[7])
	fmt.Printf("after %d audits, the path goes from %d to %d\n", tracker.Counts.Of("file-7"), before.Depth, after.Depth)
	// Output: after 16 audits, the path goes from 10 to 3
}
