package volume

import (
	"encoding/binary"
	"fmt"

	"github.com/holdfast-pdp/holdfast/internal/wire"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
)

// Limits of a volume's parameters.
const (
	MinBlockSize = 16 << 10
	MaxBlockSize = 1 << 20
	// MaxLeafSize bounds a block that is cut into pieces.
	MaxLeafSize = 4 << 20
	// BlockHeaderSize is that of a stored block's encoding and key epoch.
	BlockHeaderSize = 3
	// MaxEpoch bounds how often a tenant's keys can be rotated.
	MaxEpoch = 1000
	// BlockOverhead is the most that encoding adds to a block.
	BlockOverhead = BlockHeaderSize + 24 + 16
	// MaxNodeSize bounds a node of any tree. It is what maxCatalogOrder of the
	// longest entries come to.
	MaxNodeSize = 640 << 10

	maxCatalogOrder = 64
)

// EpochOf returns the key epoch in a stored block's header, or zero. It is part of
// the bytes, so one id never has tags of two epochs.
func EpochOf(block []byte) uint32 {
	if len(block) < BlockHeaderSize {
		return 0
	}
	return uint32(binary.LittleEndian.Uint16(block[1:]))
}

// Params are fixed when a volume is made.
type Params struct {
	// BlockSize is the most content in one block of a large file. On a cluster it is
	// Shards.Data times what one node gets.
	BlockSize int
	// SmallLimit is the size of the largest small file.
	SmallLimit              int
	CatalogOrder, FileOrder int
	Encrypted               bool
	Shards                  Shards
}

// DefaultParams returns the defaults. With these orders a typical node fills a
// 4 KiB page.
func DefaultParams() Params {
	return Params{BlockSize: 128 << 10, SmallLimit: 32 << 10, CatalogOrder: 32, FileOrder: 90, Encrypted: true}
}

// Check returns an error that names the first parameter out of range.
func (p Params) Check() error {
	if err := p.Shards.Check(); err != nil {
		return err
	}
	n := p.Shards.ToRead()
	for _, c := range []struct {
		name               string
		value, least, most int
	}{
		{"block size", p.BlockSize / n, MinBlockSize, min(MaxBlockSize, MaxLeafSize/n)},
		{"block size of all data pieces together", p.BlockSize, MinBlockSize, MaxLeafSize},
		{"small-file limit", p.SmallLimit, MinBlockSize, p.BlockSize / n},
		{"catalog order", p.CatalogOrder, bplusht.MinOrder, maxCatalogOrder},
		{"file order", p.FileOrder, bplusht.MinOrder, bplusht.MaxOrder},
	} {
		if c.value < c.least || c.value > c.most {
			return fmt.Errorf("the %s must be from %d to %d, not %d", c.name, c.least, c.most, c.value)
		}
	}
	return nil
}

// StoredBlockSize returns the length of the longest block, or piece, as a server stores it.
func (p Params) StoredBlockSize() int {
	if n := p.Shards.Data; n > 0 {
		return PieceHeaderSize + (p.BlockSize+BlockOverhead+n-1)/n
	}
	return p.BlockSize + BlockOverhead
}

// SpreadOver returns p for a cluster, where each node gets blocks of p's size.
func (p Params) SpreadOver(shards Shards) Params {
	// The file order shrinks as the leaves grow.
	p.Shards, p.BlockSize, p.FileOrder = shards, p.BlockSize*shards.ToRead(), max(p.FileOrder/shards.Total(), min(p.FileOrder, 16))
	return p
}

func (p Params) append(b []byte) []byte {
	for _, v := range []int{p.BlockSize, p.SmallLimit, p.CatalogOrder, p.FileOrder, p.Shards.Data, p.Shards.Parity} {
		b = wire.AppendUint(b, uint64(v))
	}
	return wire.AppendBool(b, p.Encrypted)
}

func readParams(r *wire.Reader) Params {
	return Params{
		BlockSize: r.Count(MaxLeafSize), SmallLimit: r.Count(MaxBlockSize), CatalogOrder: r.Count(bplusht.MaxOrder), FileOrder: r.Count(bplusht.MaxOrder),
		Shards: Shards{r.Count(MaxShards), r.Count(MaxShards)}, Encrypted: r.Bool(),
	}
}
