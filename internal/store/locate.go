package store

import (
	"cmp"
	"fmt"

	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
)

// LocateFile says where on disk the latest version has the first block of a file that
// lies at or after offset. The demo and the tests do their damage there.
func (v Volume) LocateFile(name string, offset uint64) (path string, at int64, _ error) {
	noBlock := fmt.Errorf("%q has no stored block from byte %d on", name, offset)
	head, err := v.Latest()
	if head == nil {
		return "", 0, cmp.Or(err, noBlock)
	}
	e, err := volume.OpenIndex(v, &head.Head).Lookup(name)
	if e == nil {
		return "", 0, cmp.Or(err, noBlock)
	}
	if e.Kind == volume.Small {
		return v.locate(e.Block)
	}
	tree := bplusht.Open(v, e.Root, 0)
	before, _, err := tree.AtByte(offset)
	if err != nil {
		return "", 0, noBlock
	}
	for leaf, err := range volume.Leaves(tree, before.Items, e.Root.Items) {
		if err != nil {
			return "", 0, err
		} else if !leaf.IsHole() {
			placement, _ := v.Placement() // without it, no block is found
			return v.locate(leaf.Pieces.At(placement.Piece))
		}
	}
	return "", 0, noBlock
}

func (v Volume) locate(id bls.ID) (file string, offset int64, _ error) {
	b, err := v.lookup(blocksBucket, id)
	if record := parseBlockRecord(b); record != nil {
		return v.store.payloads.locate(record.at)
	} else if err == nil {
		err = fmt.Errorf("the block %x is not in the index", id[:8])
	}
	return "", 0, err
}
