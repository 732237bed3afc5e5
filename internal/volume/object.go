package volume

import (
	"fmt"

	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/wire"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
	"github.com/holdfast-pdp/holdfast/pkg/hht"
)

// A Link is a reference to a node of any of a volume's trees.
type Link struct {
	Hash digest.Hash
	// Claim is what the referrer says about the node: its tree, height, sums and
	// keys. A store that let a false claim in could not prove the volume. A
	// referrer that doesn't know the keys has a prefix of the node's own claim.
	Claim []byte
}

// A Node is a node of any of a volume's trees, with all that it refers to.
type Node struct {
	Link
	Bytes []byte
	// Rank is greater than that of any node that this one refers to.
	Rank     int
	Children []Link
	// Tagged are blocks of large files, and Untagged are small files.
	Tagged   []Leaf
	Untagged []bls.ID
}

// Blocks returns the ids of all blocks that the holder of a piece must have for n, the
// tagged ones first.
func (n *Node) Blocks(piece int) (ids []bls.ID) {
	for _, leaf := range n.Tagged {
		ids = append(ids, leaf.Pieces.At(piece))
	}
	return append(ids, n.Untagged...)
}

// Which tree a claim is about.
const (
	claimCatalog = 'C'
	claimFile    = 'F'
	claimHuffman = 'H'
)

func treeLink(tree byte, root bplusht.Root) Link {
	b := wire.AppendUint([]byte{tree}, uint64(root.Height))
	for _, v := range [...]uint64{root.Items, root.Bytes, root.Blocks, root.Small} {
		b = wire.AppendUint(b, v)
	}
	return Link{root.Hash, b}
}

func subtreeLink(s bplusht.Subtree) Link {
	if s.First == "" {
		return treeLink(claimFile, s.Root)
	}
	l := treeLink(claimCatalog, s.Root)
	l.Claim = wire.AppendBytes(wire.AppendBytes(l.Claim, s.First), s.Last)
	return l
}

func huffmanLink(root hht.Root) Link {
	b, _ := root.AppendBinary(nil) // never fails
	return Link{root.Hash, append([]byte{claimHuffman}, b[len(root.Hash):]...)}
}

// Links returns the roots of the head's trees.
func (h *Head) Links() []Link {
	var links []Link
	if h.Catalog.Items > 0 {
		links = append(links, treeLink(claimCatalog, h.Catalog))
	}
	if h.Small.Leaves > 0 {
		links = append(links, huffmanLink(h.Small))
	}
	return links
}

// ParseNode decodes and hashes a node of any tree, and the items in it.
func ParseNode(b []byte) (*Node, error) {
	switch {
	case len(b) > MaxNodeSize:
		return nil, fmt.Errorf("a tree node has at most %d bytes, not %d", MaxNodeSize, len(b))
	case len(b) > 0 && b[0] == 'H':
		return parsePage(b)
	}
	parsed, err := bplusht.ParseNode(b)
	if err != nil {
		return nil, err
	}
	n := &Node{Link: subtreeLink(parsed.Subtree), Bytes: b, Rank: parsed.Height}
	if parsed.First != "" {
		n.Rank += 1 << 8 // the catalog is above the trees of its files
	}
	for _, child := range parsed.Children {
		n.Children = append(n.Children, subtreeLink(child))
	}
	for _, it := range parsed.Items {
		if err := n.addItem(it); err != nil {
			return nil, err
		}
	}
	return n, nil
}

func (n *Node) addItem(it bplusht.Item) error {
	if it.Key == "" {
		leaf, err := ParseLeaf(it)
		if !leaf.IsHole() {
			n.Tagged = append(n.Tagged, leaf)
		}
		return err
	}
	e, err := ParseEntry(it)
	switch e.Kind {
	case Small:
		n.Untagged = append(n.Untagged, e.Block)
	case Large:
		n.Children = append(n.Children, treeLink(claimFile, e.Root))
	case Folder, Symlink, Empty:
	}
	return err
}

func parsePage(b []byte) (*Node, error) {
	page, err := hht.ParsePage(b)
	if err != nil {
		return nil, err
	}
	n := &Node{Link: huffmanLink(page.Root), Bytes: b, Rank: page.Height}
	for _, child := range page.Children {
		n.Children = append(n.Children, huffmanLink(child))
	}
	for _, f := range page.Files {
		n.Untagged = append(n.Untagged, f.Block)
	}
	return n, nil
}
