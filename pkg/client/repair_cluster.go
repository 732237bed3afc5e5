package client

import (
	"slices"

	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// copyTrees gives each node of a cluster the tree nodes that it has lost and others have.
// It returns the damage that is left for the local copy to heal.
func (r *repair) copyTrees(damage []Damage) ([]Damage, error) {
	for _, l := range r.present() {
		itsIndex := func(d Damage) bool { return d.Node == l.Name && isOfIndex(d) }
		if !slices.ContainsFunc(damage, itsIndex) {
			continue
		}
		before := r.result.TreeNodes
		if _, err := r.copyLost(probe(r.session, l), r.target.Links()); err != nil {
			return nil, err
		}
		if r.result.TreeNodes > before {
			r.healed, damage = true, slices.DeleteFunc(slices.Clone(damage), itsIndex)
		}
	}
	return damage, nil
}

// copyLost sends children first, and reports whether the node then has all that links name.
func (r *repair) copyLost(own *remoteNodes, links []volume.Link) (whole bool, _ error) {
	hashes := make([]digest.Hash, len(links))
	for i, link := range links {
		hashes[i] = link.Hash
	}
	own.Prefetch(hashes)
	whole = true
	for _, hash := range hashes {
		b, err := own.Node(hash)
		lost := err == nil && len(b) == 0
		if lost {
			b, err = r.nodes.Node(hash)
		}
		if err != nil {
			return false, err
		}
		below := false
		if n, _ := volume.ParseNode(b); n != nil {
			below, err = r.copyLost(own, n.Children)
		}
		if whole = whole && (below || !lost); lost && below && err == nil {
			r.result.TreeNodes++
			err = r.upload.nodeFor(b, own.only)
		}
		if err != nil {
			return false, err
		}
	}
	return whole, nil
}
