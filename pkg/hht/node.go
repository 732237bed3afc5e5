package hht

import (
	"cmp"

	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/wire"
)

// Limits of the format.
const (
	MaxNameSize = 4096
	MaxFileSize = 1 << 20
	MaxWeight   = 1 << 32

	maxDepth  = 64
	maxLeaves = 1 << 31
)

// Hash names a page or a block.
type Hash = [32]byte

// A File is the content of a leaf. The zero File is an empty leaf.
type File struct {
	Name  string
	Block Hash
	Size  uint64
	// Weight is what the tree is shaped by. Priority is the part of it that the
	// user asked for, which the tree only keeps.
	Weight, Priority uint64
}

func (f File) valid() bool {
	return f.Name != "" && len(f.Name) <= MaxNameSize && f.Size <= MaxFileSize && max(f.Weight, f.Priority) <= MaxWeight
}

func (f File) append(b []byte) []byte {
	b = append(wire.AppendBytes(b, f.Name), f.Block[:]...)
	return wire.AppendUint(wire.AppendUint(wire.AppendUint(b, f.Size), f.Weight), f.Priority)
}

func readFile(r *wire.Reader) File {
	f := File{string(r.Bytes(MaxNameSize)), r.Hash(), r.Uint(), r.Uint(), r.Uint()}
	if !f.valid() && f != (File{}) {
		r.Fail("an impossible file")
	}
	return f
}

// A Place is the path to a leaf, from the most significant bit down: 0 is left
// and 1 is right. The bits after the leaf are zero. A leaf that is split moves
// to the left, so its place stays the same.
type Place uint64

func (p Place) turn(depth int) int { return int(p >> (maxDepth - 1 - depth) & 1) }

func (p Place) child(depth, turn int) Place { return p | Place(turn)<<(maxDepth-1-depth) }

// A Leaf is a file with its position.
type Leaf struct {
	File
	Place Place
	Depth int
}

// A Root commits to a tree or a subtree. The zero Root is the empty tree.
type Root struct {
	Hash Hash
	// Leaves counts empty leaves too; Files does not.
	Leaves, Files, Bytes uint64
	// Height and Shallowest are the greatest and the least depth of a leaf.
	Height, Shallowest int
	// Lightest is the least weight of a leaf, and LightestDepth the least depth
	// of a leaf with that weight.
	Lightest      uint64
	LightestDepth int
}

// AppendBinary appends the root's summary. It never fails.
func (r Root) AppendBinary(b []byte) ([]byte, error) { return r.append(b), nil }

// UnmarshalBinary decodes what AppendBinary wrote.
func (r *Root) UnmarshalBinary(b []byte) error {
	in := wire.NewReader(b)
	if *r = readSummary(in); r.Leaves == 0 && *r != (Root{}) {
		in.Fail("an empty tree with contents")
	}
	return in.Close()
}

func (r Root) append(b []byte) []byte {
	b = append(b, r.Hash[:]...)
	for _, v := range [...]uint64{
		r.Leaves, r.Files, r.Bytes, uint64(r.Height), uint64(r.Shallowest), r.Lightest, uint64(r.LightestDepth),
	} {
		b = wire.AppendUint(b, v)
	}
	return b
}

func readSummary(r *wire.Reader) Root {
	return Root{
		r.Hash(), r.UintMax(maxLeaves), r.UintMax(maxLeaves), r.UintMax(maxLeaves * MaxFileSize),
		r.Count(maxDepth), r.Count(maxDepth), r.UintMax(MaxWeight), r.Count(maxDepth),
	}
}

// lighter orders subtrees by their lightest leaf, then by how deep that is.
func lighter(a, b *Root) int {
	return cmp.Or(cmp.Compare(a.Lightest, b.Lightest), cmp.Compare(a.LightestDepth, b.LightestDepth))
}

// A node is a leaf if it has a file, a pair if it has children, and otherwise
// known only by its summary.
type node struct {
	Root     // Hash is zero until it is needed
	file     *File
	children [2]*node
	stored   bool // a Source has the page that begins at this node
}

func newLeaf(f File) *node {
	n := &node{Root: Root{Leaves: 1, Bytes: f.Size, Lightest: f.Weight}, file: &f}
	if f.Name != "" {
		n.Files = 1
	}
	return n
}

func newPair(left, right *node) *node {
	light := left
	if lighter(&right.Root, &left.Root) < 0 {
		light = right
	}
	return &node{children: [2]*node{left, right}, Root: Root{
		Leaves: left.Leaves + right.Leaves, Files: left.Files + right.Files, Bytes: left.Bytes + right.Bytes,
		Height: max(left.Height, right.Height) + 1, Shallowest: min(left.Shallowest, right.Shallowest) + 1,
		Lightest: light.Lightest, LightestDepth: light.LightestDepth + 1,
	}}
}

func (n *node) loaded() bool { return n.file != nil || n.children[0] != nil }

// summary returns n.Root, computing the hashes that are missing.
func (n *node) summary() Root {
	switch {
	case n.Hash != Hash{}:
	case n.file != nil:
		n.Hash = digest.HuffmanLeaf.Sum(n.file.append(make([]byte, 0, 48+len(n.file.Name))))
	case n.loaded():
		left, right := n.children[0].summary(), n.children[1].summary()
		n.Hash = digest.HuffmanPair.Sum(right.append(left.append(make([]byte, 0, 112))))
	}
	return n.Root
}
