package client

import (
	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
	"github.com/holdfast-pdp/holdfast/pkg/hht"
)

// A treeReader reads single tree nodes and checks them against their hashes. It is for
// work that must skip the nodes it knows, which a scan of a tree can't.
type treeReader struct{ nodes *remoteNodes }

// expect fetches many nodes in one round trip, unless the first is at hand.
func (r treeReader) expect(hashes []digest.Hash) {
	if r.nodes.cached(hashes[0]) == nil {
		r.nodes.Prefetch(hashes[:min(len(hashes), transport.MaxItems)])
	}
}

// node returns nil if the node is missing or altered.
func (r treeReader) node(root bplusht.Root) (*bplusht.Node, error) {
	b, err := r.nodes.Node(root.Hash)
	if err != nil {
		return nil, err
	}
	node, _ := bplusht.ParseNode(b) // what does not parse is lost
	if node == nil || node.Root != root {
		return nil, nil
	}
	return node, nil
}

// pagesBelow returns the children of pages of the Huffman tree, and whether any of the pages is lost.
func (r treeReader) pagesBelow(pages []digest.Hash) (below []digest.Hash, lost bool, _ error) {
	for i, hash := range pages {
		r.expect(pages[i:])
		b, err := r.nodes.Node(hash)
		if err != nil {
			return nil, false, err
		}
		page, _ := hht.ParsePage(b) // what does not parse is lost
		if page == nil || page.Hash != hash {
			lost = true
			continue
		}
		for _, child := range page.Children {
			below = append(below, child.Hash)
		}
	}
	return below, lost, nil
}
