package volume

import (
	"errors"
	"iter"

	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
	"github.com/holdfast-pdp/holdfast/pkg/hht"
)

// newWeight is the weight of a small file that nobody has asked for yet.
const newWeight = 1

// An Index reads and edits the two trees under a head, and keeps them in step:
// each small file of the catalog is a leaf of the Huffman tree. After a failed
// edit it must be dropped. It is not safe for concurrent use.
type Index struct {
	catalog *bplusht.Tree
	small   *hht.Tree
}

// OpenIndex returns the index under h, which checks all that it reads from src.
func OpenIndex(src bplusht.Source, h *Head) *Index {
	return &Index{bplusht.Open(src, h.Catalog, h.Params.CatalogOrder), hht.Open(src, h.Small)}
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
// catalog. An empty hi means no bound.
func (x *Index) Positions(lo, hi string) (from, to uint64, err error) {
	if from, _, err = x.catalog.Search(lo); err != nil || hi == "" {
		return from, x.catalog.Sums().Items, err
	}
	to, _, err = x.catalog.Search(hi)
	return from, to, err
}

// Under yields name and everything under it, in the catalog's order.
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
	from, to, err := x.Positions(lo, hi)
	if err != nil {
		return func(yield func(Entry, error) bool) { yield(Entry{}, err) }
	}
	return parsed(x.catalog.Scan(from, to), ParseEntry)
}

// Leaves yields the leaves of a large file's tree, from position from on.
func Leaves(file *bplusht.Tree, from uint64) iter.Seq2[Leaf, error] {
	return parsed(file.Scan(from, file.Sums().Items), ParseLeaf)
}

func parsed[T any](items iter.Seq2[bplusht.Item, error], parse func(bplusht.Item) (T, error)) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for it, err := range items {
			var value T
			if err == nil {
				value, err = parse(it)
			}
			if !yield(value, err) || err != nil {
				return
			}
		}
	}
}

// Put adds e, or replaces the entry of that name. It chooses e.Place.
func (x *Index) Put(e Entry) error {
	position, old, err := x.lookup(e.Name)
	if err != nil {
		return err
	}
	wasSmall := old != nil && old.Kind == Small
	switch {
	case e.Kind == Small && wasSmall:
		e.Place, err = old.Place, x.modifySmall(old, &e)
	case e.Kind == Small:
		e.Place, err = x.small.Insert(hht.File{Name: e.Name, Block: e.Block, Size: e.Size, Weight: newWeight})
	case wasSmall:
		err = x.small.Delete(old.Place)
	}
	switch {
	case err != nil:
		return err
	case old == nil:
		return x.catalog.Insert(position, e.Item())
	case *old == e:
		return nil
	}
	return x.catalog.Set(position, e.Item())
}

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
