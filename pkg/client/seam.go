package client

import (
	"slices"

	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
)

// A seam is the leaves of a file that an edit replaces.
type seam struct {
	tree *bplusht.Tree
	// from and to are their positions.
	from, to uint64
	// The bytes from left up to right are made anew. Where an end of the seam is a
	// hole, the part of it that lies outside them stays one.
	left, right           uint64
	holeBefore, holeAfter uint64
}

// findSeam widens a span that is replaced by n bytes to whole leaves. Inside a hole it
// widens only to the next multiple of the block size.
func findSeam(tree *bplusht.Tree, at span, n, blockSize uint64) (*seam, error) {
	size, end := tree.Sums().Bytes, at.offset+at.length
	s := &seam{tree: tree, right: size, to: tree.Sums().Items}
	start, leaf, err := leafAt(tree, min(at.offset, size-1))
	if err != nil {
		return nil, err
	}
	switch s.from, s.left = start.Items, start.Bytes; {
	case leaf.IsHole():
		s.left = max(s.left, at.offset/blockSize*blockSize)
		s.holeBefore = s.left - start.Bytes
	case at.offset == size && leaf.Length == blockSize:
		s.from, s.left = s.to, size
	}
	if end == size {
		return s, nil
	}

	if start, leaf, err = leafAt(tree, end); err != nil {
		return nil, err
	}
	s.to, s.right = start.Items+1, start.Bytes+leaf.Length
	if leaf.IsHole() {
		right := min(s.right, (end+blockSize-1)/blockSize*blockSize)
		s.right, s.holeAfter = right, s.right-right
		return s, nil
	}
	if start.Bytes == end {
		s.to, s.right = start.Items, end
	}
	// A short leaf takes the next one in, or many small edits would leave many crumbs.
	if made := s.right - s.left - at.length + n; n != at.length && 0 < made && made < blockSize/2 && s.right < size {
		if _, leaf, err = leafAt(tree, s.right); err == nil && !leaf.IsHole() {
			s.to, s.right = s.to+1, s.right+leaf.Length
		}
	}
	return s, err
}

func leafAt(tree *bplusht.Tree, offset uint64) (before bplusht.Sums, _ volume.Leaf, _ error) {
	before, it, err := tree.AtByte(offset)
	if err != nil {
		return before, volume.Leaf{}, err
	}
	leaf, err := volume.ParseLeaf(it)
	return before, leaf, err
}

// replace changes the tree's shape only for the difference in number.
func (s *seam) replace(leaves []volume.Leaf) error {
	reused := min(s.to-s.from, uint64(len(leaves)))
	err := s.tree.DeleteRange(s.from+reused, s.to)
	for i := uint64(0); i < uint64(len(leaves)) && err == nil; i++ {
		if i < reused {
			err = s.tree.Set(s.from+i, leaves[i].Item())
		} else {
			err = s.tree.Insert(s.from+i, leaves[i].Item())
		}
	}
	return err
}

// divide cuts data into as few blocks as it takes. They are of one size, so that the
// next insert finds room, but at the end of a file all but the last are full.
func divide(data []byte, blockSize int, last bool) [][]byte {
	if blocks := (len(data) + blockSize - 1) / blockSize; !last && blocks > 0 {
		blockSize = (len(data) + blocks - 1) / blocks
	}
	return slices.Collect(slices.Chunk(data, blockSize))
}
