package client

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
)

// survey works out what a first put would make of the names from first through last, under the key of an epoch.
func (r *repair) survey(first, last string, epoch uint32) (*put, error) {
	p, err := newPathPut(r.path, r.name, PutOptions{Recheck: true})
	if err != nil {
		return nil, err
	}
	p.ingest, p.old = r.newIngestUnder(r.head.Params, epoch), volume.OpenIndex(nil, new(volume.Head))
	p.survey, p.only = map[digest.Hash][]byte{}, func(name string) bool {
		return volume.Under(first, name) || volume.CompareNames(first, name) <= 0 && (last == "" || volume.CompareNames(name, last) <= 0)
	}
	if err := p.run(func() error { return p.read(p) }); err != nil {
		return nil, err
	}
	p.entries = slices.DeleteFunc(p.entries, func(it bplusht.Item) bool { return it.Key < volume.Key(first) })
	return p, nil
}

// underEachKey calls heal with each of the tenant's epochs, the latest first, until the copy matches.
// A lost tree node can't say under which key its blocks were stored.
func (r *repair) underEachKey(heal func(epoch uint32) error) error {
	var err error
	for epoch := r.target.KeyEpoch; epoch > 0; epoch-- {
		err = heal(epoch)
		if !errors.Is(err, ErrMismatch) {
			break
		}
	}
	return err
}

func (r *repair) healFileTree(e *volume.Entry) error {
	refusal := mismatch(fmt.Sprintf("the tree of %q", e.Name), "it does not come out the same, as after an insert, a cut, or an edit under a later key")
	return r.underEachKey(func(epoch uint32) error {
		p, err := r.survey(e.Name, e.Name, epoch)
		if err != nil {
			return err
		}
		return r.sendLost(e.Root, p.survey, refusal)
	})
}

func (r *repair) healCatalogUnder(name string) error {
	for _, err := range r.index.Under(name) {
		if lost, ok := errors.AsType[*bplusht.LostError](err); ok {
			err = r.healCatalog(lost.Subtree)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *repair) healCatalog(lost bplusht.Subtree) error {
	return r.underEachKey(func(epoch uint32) error { return r.rebuildCatalog(lost, epoch) })
}

// rebuildCatalog rebuilds a lost run of entries. Their places are in the Huffman tree.
func (r *repair) rebuildCatalog(lost bplusht.Subtree, epoch uint32) error {
	p, err := r.survey(volume.NameOf(lost.First), volume.NameOf(lost.Last), epoch)
	if err != nil {
		return err
	}
	entries := map[string]*volume.Entry{}
	for _, it := range p.entries {
		e, err := volume.ParseEntry(it)
		if err != nil {
			return err
		}
		entries[e.Name] = &e
	}
	for leaf, err := range r.index.SmallFiles() {
		if e := entries[leaf.Name]; e != nil && err == nil {
			e.Place = leaf.Place
		}
	}
	// Files that had just been written when they were stored have no stamp.
	for _, stamps := range []bool{true, false} {
		tree := bplusht.Open(nil, bplusht.Root{}, r.head.Params.CatalogOrder)
		for i, name := range slices.SortedFunc(maps.Keys(entries), volume.CompareNames) {
			if !stamps {
				entries[name].Stamp = 0
			}
			err = cmp.Or(err, tree.Insert(uint64(i), entries[name].Item()))
		}
		if _, flushErr := tree.Flush(p.node); cmp.Or(err, flushErr) != nil {
			return cmp.Or(err, flushErr)
		}
	}
	return r.sendLost(lost.Root, p.survey, r.catalogMismatch(lost))
}

// catalogMismatch advises no put, because no write gets past a lost node of the catalog.
func (r *repair) catalogMismatch(lost bplusht.Subtree) error {
	next := "store the files in a new --volume"
	if r.target != r.head {
		next = "that version stays damaged until it expires"
	}
	return fmt.Errorf("%w for %v: that can only be rebuilt from the original files, unchanged, if one put has stored all that it lists; otherwise %s",
		ErrMismatch, catalogDamage(&bplusht.LostError{Subtree: lost}), next)
}

// sendLost sends those nodes under root that the server has lost, children first, or
// returns refusal if one is not among rebuilt.
func (r *repair) sendLost(root bplusht.Root, rebuilt map[digest.Hash][]byte, refusal error) error {
	if err := r.sendBlocks(); err != nil { // a node must follow what it refers to
		return err
	}
	stored, err := r.nodes.Node(root.Hash)
	if err != nil {
		return err
	}
	n, _ := bplusht.ParseNode(stored)
	lost := n == nil || n.Hash != root.Hash
	if lost {
		if n, _ = bplusht.ParseNode(rebuilt[root.Hash]); n == nil {
			return refusal
		}
	}
	for _, child := range n.Children {
		if err := r.sendLost(child.Root, rebuilt, refusal); err != nil {
			return err
		}
	}
	if !lost {
		return nil
	}
	r.healed, r.result.TreeNodes = true, r.result.TreeNodes+1
	return r.upload.node(root.Hash, rebuilt[root.Hash])
}
