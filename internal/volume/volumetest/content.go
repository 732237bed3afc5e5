package volumetest

import (
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

// SmallOf adds a small file whose stored bytes are data.
func (v *Volume) SmallOf(name string, data []byte) *Volume {
	id := bls.NewBlock(data).ID()
	v.Blocks[id] = data
	v.IDs[name] = append(v.IDs[name], id)
	check(v.index.Put(volume.Entry{Name: name, Kind: volume.Small, Size: uint64(len(data)), Block: id}))
	return v
}
