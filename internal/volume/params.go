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
	// BlockSize is the most content in one block of a large file.
	BlockSize int
	// SmallLimit is the size of the largest small file.
	SmallLimit              int
	CatalogOrder, FileOrder int
	Encrypted               bool
}

// DefaultParams returns the defaults. With these orders a typical node fills a
// 4 KiB page.
func DefaultParams() Params {
	return Params{BlockSize: 128 << 10, SmallLimit: 32 << 10, CatalogOrder: 32, FileOrder: 90, Encrypted: true}
}

// Check returns an error that names the first parameter out of range.
func (p Params) Check() error {
	for _, c := range []struct {
		name               string
		value, least, most int
	}{
		{"block size", p.BlockSize, MinBlockSize, MaxBlockSize},
		{"small-file limit", p.SmallLimit, MinBlockSize, p.BlockSize},
		{"catalog order", p.CatalogOrder, bplusht.MinOrder, maxCatalogOrder},
		{"file order", p.FileOrder, bplusht.MinOrder, bplusht.MaxOrder},
	} {
		if c.value < c.least || c.value > c.most {
			return fmt.Errorf("the %s must be from %d to %d, not %d", c.name, c.least, c.most, c.value)
		}
	}
	return nil
}

// StoredBlockSize returns the length of the longest block as it is stored.
func (p Params) StoredBlockSize() int { return p.BlockSize + BlockOverhead }

func (p Params) append(b []byte) []byte {
	for _, v := range []int{p.BlockSize, p.SmallLimit, p.CatalogOrder, p.FileOrder} {
		b = wire.AppendUint(b, uint64(v))
	}
	return wire.AppendBool(b, p.Encrypted)
}

func readParams(r *wire.Reader) Params {
	return Params{r.Count(MaxBlockSize), r.Count(MaxBlockSize), r.Count(bplusht.MaxOrder), r.Count(bplusht.MaxOrder), r.Bool()}
}
