package volume

import (
	"fmt"
	"iter"
	"slices"

	"github.com/holdfast-pdp/holdfast/pkg/hht"
	"github.com/holdfast-pdp/holdfast/pkg/vfc"
)

// SmallFiles yields the leaves of the Huffman tree.
func (x *Index) SmallFiles() iter.Seq2[hht.Leaf, error] { return x.small.All() }

// SmallFile returns the leaf of a name, or nil if that is no small file.
func (x *Index) SmallFile(name string) (*hht.Leaf, error) {
	e, err := x.Lookup(name)
	if e == nil || e.Kind != Small {
		return nil, err
	}
	leaf, err := x.small.At(e.Place)
	if err != nil {
		return nil, err
	}
	return &leaf, nil
}

// Swap exchanges the places of two small files, if that brings hot nearer the root.
func (x *Index) Swap(hot, cold string) error {
	var leaves [2]hht.Leaf
	for i, name := range []string{hot, cold} {
		leaf, err := x.SmallFile(name)
		if leaf == nil {
			return err
		}
		leaves[i] = *leaf
	}
	if leaves[0].Depth <= leaves[1].Depth {
		return nil
	}
	if err := vfc.Swap(x.small, leaves[0].Place, leaves[1].Place); err != nil {
		return err
	}
	if err := x.move(leaves[0].File, leaves[1].Place); err != nil {
		return err
	}
	return x.move(leaves[1].File, leaves[0].Place)
}

// Rebuild makes the Huffman tree anew, with the weights that weigh gives its files.
// The files come from checked pages, and each must match its entry in the catalog,
// so the set of leaves can't change.
func (x *Index) Rebuild(weigh func(*hht.File)) error {
	var files []hht.File
	for leaf, err := range x.small.All() {
		if err != nil {
			return err
		}
		f := leaf.File
		weigh(&f)
		leaf.Weight, leaf.Priority = f.Weight, f.Priority
		files = append(files, leaf.File)
	}
	return x.build(files)
}

// MendSmall makes the Huffman tree anew from the catalog, if it has lost a page. The
// files of such a page lose their weights.
func (x *Index) MendSmall() error {
	known, lost := map[string]hht.File{}, false
	for leaf, err := range x.small.All() {
		if known[leaf.Name], lost = leaf.File, lost || err != nil; err != nil && !IsLost(err) {
			return err
		}
	}
	if !lost {
		return nil
	}
	var files []hht.File
	for e, err := range x.WithPrefix("") {
		if err != nil {
			return err
		}
		if old := known[e.Name]; e.Kind == Small {
			files = append(files, hht.File{Name: e.Name, Block: e.Block, Size: e.Size, Weight: max(old.Weight, vfc.Weight(0, 0)), Priority: old.Priority})
		}
	}
	return x.build(files)
}

func (x *Index) build(files []hht.File) error {
	// In the catalog's order, files of equal weight keep their places from one
	// rebuild to the next, and with them their pages.
	slices.SortFunc(files, func(a, b hht.File) int { return CompareNames(a.Name, b.Name) })
	tree, places, err := hht.Build(x.src, files)
	for i := 0; i < len(files) && err == nil; i++ {
		err = x.move(files[i], places[i])
	}
	x.small, x.edits = tree, x.edits+1
	return err
}

// move records a small file's new place in the catalog.
func (x *Index) move(f hht.File, place hht.Place) error {
	position, e, err := x.lookup(f.Name)
	switch {
	case err != nil:
		return err
	case e == nil || e.Kind != Small || e.Block != f.Block || e.Size != f.Size:
		return fmt.Errorf("the catalog and the Huffman tree disagree on %q", f.Name)
	case e.Place == place:
		return nil
	}
	e.Place, x.edits = place, x.edits+1
	return x.catalog.Set(position, e.Item())
}
