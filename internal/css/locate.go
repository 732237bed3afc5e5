package css

import (
	"cmp"
	"fmt"

	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
)

// Locate says where on disk the latest version has the first block of a file that
// lies at or after offset. The demo and the tests do their damage there.
func (s *Server) Locate(id volume.ID, name string, offset uint64) (path string, at int64, _ error) {
	v, noBlock := s.store.Volume(id), fmt.Errorf("%q has no stored block from byte %d on", name, offset)
	heads, _, err := v.Heads(0, 1)
	if err != nil || len(heads) == 0 {
		return "", 0, cmp.Or(err, noBlock)
	}
	e, err := volume.OpenIndex(v, &heads[0].Head).Lookup(name)
	if e == nil {
		return "", 0, cmp.Or(err, noBlock)
	}
	if e.Kind == volume.Small {
		return v.Locate(e.Block)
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
			return v.Locate(leaf.Block)
		}
	}
	return "", 0, noBlock
}
