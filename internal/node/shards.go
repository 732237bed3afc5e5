package node

import (
	"github.com/holdfast-pdp/holdfast/internal/cluster"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// ShardsOf implements css.Cluster.
func (*Node) ShardsOf(stored store.Placement) (volume.Shards, error) {
	placement, err := cluster.ParsePlacement(stored.Record)
	if err != nil {
		return volume.Shards{}, err
	}
	return placement.Shards(), nil
}
