package volume

import (
	"errors"
	"fmt"
	"iter"
	"path"

	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
	"github.com/holdfast-pdp/holdfast/pkg/hht"
	"github.com/holdfast-pdp/holdfast/pkg/vfc"
)

// An Index reads and edits the two trees under a head, and keeps them in step:
// each small file of the catalog is a leaf of the Huffman tree. After a failed
// edit it must be dropped. It is not safe for concurrent use.
type Index struct {
	catalog *bplusht.Tree
	small   *hht.Tree
	src     bplusht.Source
	edits   uint64
	parent  string // neither this name nor any above it is a file
}

// OpenIndex returns the index under h, which checks all that it reads from src.
func OpenIndex(src bplusht.Source, h *Head) *Index {
	return &Index{catalog: bplusht.Open(src, h.Catalog, h.Params.CatalogOrder), small: hht.Open(src, h.Small), src: src}
}

// IsLost reports whether err says that a node of a tree is missing or altered.
func IsLost(err error) bool {
	_, lost := errors.AsType[*bplusht.LostError](err)
	return lost || errors.Is(err, hht.ErrLost)
}

// Lookup returns the entry with exactly this name, or nil.
func (x *Index) Lookup(name string) (*Entry, error) {
	_, e, err := x.lookup(name)
	return e, err
}

// Stat is Lookup, but a name that only has entries under it gives a bare folder.
func (x *Index) Stat(name string) (*Entry, error) {
	position, e, err := x.lookup(name)
	if e != nil || err != nil || position == x.catalog.Sums().Items {
		return e, err
	}
	next, err := x.catalog.At(position)
	if err != nil || !Under(NameOf(next.Key), name) {
		return nil, err
	}
	return &Entry{Name: name, Kind: Folder}, nil
}

func (x *Index) lookup(name string) (position uint64, _ *Entry, _ error) {
	position, found, err := x.catalog.Search(Key(name))
	if !found {
		return position, nil, err
	}
	it, err := x.catalog.At(position)
	if err != nil {
		return 0, nil, err
	}
	e, err := ParseEntry(it)
	return position, &e, err
}

// Positions returns where the keys from lo up to hi begin and end in the
// catalog.
func (x *Index) Positions(lo, hi string) (from, to uint64, err error) {
	if from, _, err = x.catalog.Search(lo); err != nil {
		return 0, 0, err
	}
	to, _, err = x.catalog.Search(hi)
	return from, to, err
}

// Under yields name and everything under it, in the catalog's order. Like the
// other sequences here, it can go on after a lost node.
func (x *Index) Under(name string) iter.Seq2[Entry, error] { return x.entries(KeyRange(name)) }

// WithPrefix yields the entries whose names begin with prefix.
func (x *Index) WithPrefix(prefix string) iter.Seq2[Entry, error] {
	lo := Key(prefix)
	for i := len(lo) - 1; i >= 0; i-- {
		if lo[i] < 0xff {
			return x.entries(lo, lo[:i]+string([]byte{lo[i] + 1}))
		}
	}
	return x.entries(lo, "")
}

func (x *Index) entries(lo, hi string) iter.Seq2[Entry, error] {
	// A lost node at either end is left for the scan to meet.
	from, _, err := x.catalog.Search(lo)
	to := x.catalog.Sums().Items
	if hi != "" && (err == nil || IsLost(err)) {
		to, _, err = x.catalog.Search(hi)
		if lost, ok := errors.AsType[*bplusht.LostError](err); ok && lost.First < hi {
			to += lost.Items
		}
	}
	if err != nil && !IsLost(err) {
		return func(yield func(Entry, error) bool) { yield(Entry{}, err) }
	}
	return parsed(x.catalog.Scan(from, to), ParseEntry)
}

// Leaves yields the leaves of a large file's tree, from position from up to position to.
func Leaves(file *bplusht.Tree, from, to uint64) iter.Seq2[Leaf, error] {
	return parsed(file.Scan(from, to), ParseLeaf)
}

func parsed[T any](items iter.Seq2[bplusht.Item, error], parse func(bplusht.Item) (T, error)) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for it, err := range items {
			var value T
			if err == nil {
				value, err = parse(it)
			}
			if !yield(value, err) {
				return
			}
		}
	}
}

// Put adds e, or replaces the entry of that name, and chooses e.Place. If e is no
// folder, what was under that name goes.
func (x *Index) Put(e Entry) error {
	if err := x.CheckParents(e.Name); err != nil {
		return err
	}
	position, old, err := x.lookup(e.Name)
	if err == nil && e.Kind != Folder && (old == nil || old.Kind == Folder) {
		old = nil
		_, err = x.Remove(e.Name)
	}
	if err != nil {
		return err
	}
	wasSmall := old != nil && old.Kind == Small
	switch {
	case e.Kind == Small && wasSmall:
		e.Place, err = old.Place, x.modifySmall(old, &e)
	case e.Kind == Small:
		e.Place, err = x.small.Insert(hht.File{Name: e.Name, Block: e.Block, Size: e.Size, Weight: vfc.Weight(0, 0)})
	case wasSmall:
		err = x.small.Delete(old.Place)
	}
	switch {
	case err != nil:
		return err
	case old == nil:
		x.edits++
		return x.catalog.Insert(position, e.Item())
	case *old == e:
		return nil
	}
	if old.Stamp = e.Stamp; *old != e {
		x.edits++
	}
	return x.catalog.Set(position, e.Item())
}

// ErrWrongKind means that a name is a folder where a file is needed, or the reverse.
var ErrWrongKind = errors.New("wrong kind of entry")

// CheckParents refuses a name under a file. A parent with no entry is a folder.
func (x *Index) CheckParents(name string) error {
	for dir := path.Dir(name); dir != "." && !Under(x.parent, dir); dir = path.Dir(dir) {
		if e, err := x.Lookup(dir); err != nil {
			return err
		} else if e != nil && e.Kind != Folder {
			return fmt.Errorf("%w: %q can't be stored, because %q is not a folder; remove that first, or choose another name", ErrWrongKind, name, dir)
		}
	}
	x.parent = path.Dir(name)
	return nil
}

// Edits counts the entries that were added, removed, or changed in more than their stamp.
func (x *Index) Edits() uint64 { return x.edits }

func (x *Index) modifySmall(old, e *Entry) error {
	if old.Block == e.Block {
		return nil
	}
	leaf, err := x.small.At(old.Place)
	if err != nil {
		return err
	}
	leaf.Block, leaf.Size = e.Block, e.Size
	return x.small.Set(old.Place, leaf.File)
}

// Remove removes name and everything under it, and returns how many entries that was.
func (x *Index) Remove(name string) (uint64, error) {
	from, to, err := x.Positions(KeyRange(name))
	for i := from; i < to && err == nil; i++ {
		err = x.removeAt(from)
	}
	return to - from, err
}

func (x *Index) removeAt(position uint64) error {
	it, err := x.catalog.At(position)
	if err != nil {
		return err
	}
	e, err := ParseEntry(it)
	if err == nil && e.Kind == Small {
		err = x.small.Delete(e.Place)
	}
	if err != nil {
		return err
	}
	x.edits++
	return x.catalog.Delete(position)
}

// Flush passes the new nodes to store, children first, and sets the roots of h.
func (x *Index) Flush(h *Head, store func(digest.Hash, []byte) error) (err error) {
	if h.Catalog, err = x.catalog.Flush(store); err != nil {
		return err
	}
	h.Small, err = x.small.Flush(store)
	return err
}
