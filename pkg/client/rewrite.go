package client

import (
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
)

const leavesPerRead = 4096

// A leafCursor steps through the leaves of a stored file.
type leafCursor struct {
	tree     *bplusht.Tree
	ahead    []volume.Leaf
	position uint64 // of ahead[0]
	offset   uint64 // likewise
}

func (s *session) newLeafCursor(root bplusht.Root) *leafCursor {
	return &leafCursor{tree: bplusht.Open(s.nodes, root, 0)}
}

// peek returns the current leaf, which has no length after the last.
func (c *leafCursor) peek() (volume.Leaf, error) {
	if len(c.ahead) == 0 {
		for leaf, err := range volume.Leaves(c.tree, c.position, c.position+leavesPerRead) {
			if err != nil {
				return leaf, err
			}
			c.ahead = append(c.ahead, leaf)
		}
	}
	if len(c.ahead) == 0 {
		return volume.Leaf{}, nil
	}
	return c.ahead[0], nil
}

func (c *leafCursor) advance() {
	c.ahead, c.position, c.offset = c.ahead[1:], c.position+1, c.offset+c.ahead[0].Length
}

// cut returns the length of the chunk to read at offset, and the block that the
// stored file has there. It keeps the stored boundaries, so that what has not
// changed gives the same blocks. Where there are none, a chunk ends on a multiple
// of blockSize, and may be many blocks long if it stays below quiet, in a hole.
func (c *leafCursor) cut(offset, quiet, blockSize uint64) (length uint64, held volume.Pieces, _ error) {
	leaf, err := c.peek()
	for ; err == nil && leaf.Length > 0 && c.offset+leaf.Length <= offset; leaf, err = c.peek() {
		c.advance()
	}
	last := c.position+1 >= c.tree.Sums().Items // the last leaf may grow
	switch {
	case err != nil:
		return 0, held, err
	case !leaf.IsHole() && c.offset == offset && last:
		return blockSize, leaf.Pieces, nil
	case !leaf.IsHole() && c.offset == offset:
		return min(leaf.Length, blockSize), leaf.Pieces, nil
	}
	end := max(offset/blockSize+1, quiet/blockSize) * blockSize
	if !last {
		end = min(end, c.offset+leaf.Length)
	}
	return end - offset, held, nil
}

// A rewrite turns a stored file's tree into that of new content, whose leaves it
// gets in order. It touches only the nodes whose leaves differ.
type rewrite struct {
	ingest *ingest
	tree   *bplusht.Tree
	old    *leafCursor
	// The tree holds the new leaves before position, and after them the old ones
	// from the cursor on.
	position, offset uint64
	hole             uint64 // zeros that may yet grow
	edits            int
}

func (in *ingest) newRewrite(old bplusht.Root) *rewrite {
	return &rewrite{ingest: in, tree: bplusht.Open(in, old, in.params.FileOrder), old: in.newLeafCursor(old)}
}

func (r *rewrite) append(leaf volume.Leaf) error {
	if leaf.IsHole() {
		r.hole += leaf.Length
		return nil
	}
	if err := r.closeHole(); err != nil {
		return err
	}
	return r.place(leaf)
}

func (r *rewrite) closeHole() error {
	hole := volume.Leaf{Length: r.hole}
	if r.hole = 0; hole.Length == 0 {
		return nil
	}
	return r.place(hole)
}

func (r *rewrite) place(leaf volume.Leaf) error {
	old, err := r.dropBefore(r.offset)
	switch {
	case err != nil:
		return err
	case old.Length == 0 || r.old.offset > r.offset:
		err = r.edited(r.tree.Insert(r.position, leaf.Item()))
	case old != leaf:
		err = r.edited(r.tree.Set(r.position, leaf.Item()))
		fallthrough
	default:
		r.old.advance()
	}
	r.position, r.offset = r.position+1, r.offset+leaf.Length
	return err
}

// dropBefore deletes the old leaves that begin before offset, and returns the next.
func (r *rewrite) dropBefore(offset uint64) (volume.Leaf, error) {
	for {
		old, err := r.old.peek()
		if err != nil || old.Length == 0 || r.old.offset >= offset {
			return old, err
		}
		if err := r.edited(r.tree.Delete(r.position)); err != nil {
			return old, err
		}
		r.old.advance()
	}
}

// edited keeps memory bounded in a very long file.
func (r *rewrite) edited(err error) error {
	if r.edits++; err != nil || r.edits%editsPerFlush != 0 {
		return err
	}
	if _, err := r.tree.Flush(r.ingest.node); err != nil {
		return err
	}
	return r.ingest.upload.finish() // so that the tree can read its nodes back
}

func (r *rewrite) finish() (bplusht.Root, error) {
	if err := r.closeHole(); err != nil {
		return bplusht.Root{}, err
	}
	if _, err := r.dropBefore(bplusht.MaxSum); err != nil {
		return bplusht.Root{}, err
	}
	return r.tree.Flush(r.ingest.node)
}
