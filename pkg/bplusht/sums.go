package bplusht

import (
	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/wire"
)

// Limits of the format.
const (
	MinOrder     = 3
	MaxOrder     = 256
	MaxKeySize   = 4096
	MaxValueSize = 8192
	// MaxSum bounds each of the Sums of a tree.
	MaxSum = 1 << 62

	maxHeight = 63
)

// Hash names a node.
type Hash = [32]byte

// An Item is one element of a tree. Either no item of a tree has a key, or all
// do and the keys ascend.
type Item struct {
	Key   string
	Value []byte
	// Bytes, Blocks and Small are what the item adds to the tree's Sums.
	Bytes, Blocks, Small uint64
}

// Sums are the totals of a run of items. They are part of every hash, so a proof
// shows an item's position on each of the four scales.
type Sums struct {
	Items uint64
	Bytes uint64
	// Blocks and Small count what an audit samples from: tagged blocks and small files.
	Blocks, Small uint64
}

// Sums returns the totals of the item alone.
func (it Item) Sums() Sums { return Sums{1, it.Bytes, it.Blocks, it.Small} }

// Plus returns the totals of s and t together.
func (s Sums) Plus(t Sums) Sums {
	return Sums{s.Items + t.Items, s.Bytes + t.Bytes, s.Blocks + t.Blocks, s.Small + t.Small}
}

func (s Sums) tooLarge() bool { return max(s.Items, s.Bytes, s.Blocks, s.Small) >= MaxSum }

// A Root commits to a whole tree. The zero Root is the empty tree.
type Root struct {
	Hash   Hash
	Height int
	Sums
}

// AppendBinary appends the root's height and summary. It never fails.
func (r Root) AppendBinary(b []byte) ([]byte, error) {
	return r.summary().append(wire.AppendUint(b, uint64(r.Height))), nil
}

// UnmarshalBinary decodes what AppendBinary wrote.
func (r *Root) UnmarshalBinary(b []byte) error {
	in := wire.NewReader(b)
	height := in.Count(maxHeight)
	*r = readSummary(in).root(height)
	if (r.Height == 0 || r.Items == 0) && *r != (Root{}) {
		in.Fail("an empty tree with contents")
	}
	return in.Close()
}

func (r Root) summary() summary { return summary{r.Hash, r.Sums} }

type summary struct {
	hash Hash
	Sums
}

func (s summary) root(height int) Root { return Root{s.hash, height, s.Sums} }

func (s summary) append(b []byte) []byte {
	b = append(b, s.hash[:]...)
	for _, v := range [...]uint64{s.Items, s.Bytes, s.Blocks, s.Small} {
		b = wire.AppendUint(b, v)
	}
	return b
}

func readSum(r *wire.Reader) uint64 { return r.UintMax(MaxSum - 1) }

func readSummary(r *wire.Reader) summary {
	return summary{r.Hash(), Sums{readSum(r), readSum(r), readSum(r), readSum(r)}}
}

func (it Item) append(b []byte) []byte {
	b = wire.AppendBytes(wire.AppendBytes(b, it.Key), it.Value)
	return wire.AppendUint(wire.AppendUint(wire.AppendUint(b, it.Bytes), it.Blocks), it.Small)
}

func readItem(r *wire.Reader) Item {
	return Item{string(r.Bytes(MaxKeySize)), r.Bytes(MaxValueSize), readSum(r), readSum(r), readSum(r)}
}

// A hasher computes the three kinds of summary, reusing one buffer.
type hasher struct{ buffer []byte }

func (h *hasher) item(it Item) summary {
	h.buffer = it.append(h.buffer[:0])
	return summary{digest.TreeLeaf.Sum(h.buffer), it.Sums()}
}

func (h *hasher) pair(left, right summary) summary {
	h.buffer = right.append(left.append(h.buffer[:0]))
	return summary{digest.TreePair.Sum(h.buffer), left.Plus(right.Sums)}
}

func (h *hasher) node(height, n int, entries summary, keys []byte) summary {
	b := wire.AppendUint(wire.AppendUint(h.buffer[:0], uint64(height)), uint64(n))
	h.buffer = append(entries.append(b), keys...)
	return summary{digest.TreeNode.Sum(h.buffer), entries.Sums}
}
