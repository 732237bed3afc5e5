package client

import (
	"fmt"
	"slices"

	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

// A survey lists the distinct blocks and small files of a series of versions, each under the
// first version that has it. It reads and checks each distinct tree node once, so after the
// first version its work is in proportion to what differs.
type survey struct {
	trees treeReader
	// piece says which id of a block counts.
	piece int
	names *nameScope

	nodes   map[digest.Hash]bool
	objects map[objectKey]bool
}

// An objectKey stands for a block or a small file. Half of an id is enough, because only
// the tenant chooses ids, and it halves the memory.
type objectKey struct {
	id    [16]byte
	small bool
}

func blockKey(id digest.Hash) objectKey { return objectKey{id: [16]byte(id[:16])} }
func smallKey(id digest.Hash) objectKey { return objectKey{id: [16]byte(id[:16]), small: true} }

// An object is a block or a small file, with its position among those of one version.
type object struct {
	key      objectKey
	position uint64
}

// An inventory is what one version adds to a survey.
type inventory struct {
	head          *volume.SignedHead
	blocks, small []object
	// entries counts the catalog entries in the nodes that are new, and bytes the content of the objects.
	entries, bytes uint64
	// lost are the ranges under B⁺ nodes that the server did not deliver.
	lost []Damage
	// lostPage says the same of a page of the Huffman tree, which does not know its files' names.
	lostPage bool
}

func newSurvey(nodes *remoteNodes, piece int, names []string) *survey {
	return &survey{
		trees: treeReader{nodes}, piece: piece, names: newNameScope(names),
		nodes: map[digest.Hash]bool{}, objects: map[objectKey]bool{},
	}
}

// A branch is a node of a version's catalog or of one of its large files, and where it lies.
type branch struct {
	bplusht.Subtree
	// file is empty in the catalog.
	file string
	// before counts the version's blocks and small files before the node, and the file's bytes.
	before bplusht.Sums
}

// rank is greater than that of any branch below b.
func (b branch) rank() int {
	if b.file == "" {
		return b.Height + 1<<8
	}
	return b.Height
}

// A frontier is the branches that are yet to be read, by their ranks.
type frontier map[int][]branch

func frontierOf(head *volume.SignedHead) frontier {
	f := frontier{}
	if head != nil {
		f.push(branch{Subtree: bplusht.Subtree{Root: head.Catalog}})
	}
	return f
}

func (f frontier) push(b branch) {
	if b.Height > 0 {
		f[b.rank()] = append(f[b.rank()], b)
	}
}

func (f frontier) take(rank int) []branch {
	branches := f[rank]
	delete(f, rank)
	return branches
}

func (f frontier) top() (rank int) {
	for r := range f {
		rank = max(rank, r)
	}
	return rank
}

// add returns what head has, and no earlier call has returned.
//
// If other is not nil, it also leaves out what head shares with that version, and reads of
// the two only where they differ. An object that has a copy in their common part may then be
// listed all the same.
func (v *survey) add(head, other *volume.SignedHead) (*inventory, error) {
	found := &inventory{head: head}
	own := frontierOf(head)
	theirs := frontierOf(other)
	// Both go down rank by rank, so that a node which they share is met in the same step.
	for len(own) > 0 {
		rank := max(own.top(), theirs.top())
		level := own.take(rank)
		if err := v.exclude(theirs.take(rank), level, theirs); err != nil {
			return nil, err
		}
		if err := v.read(v.unseen(level), own, found); err != nil {
			return nil, err
		}
	}
	if v.names.all() || v.names.hasSmall {
		if err := v.addPages(head, other, found); err != nil {
			return nil, err
		}
	}
	return found, nil
}

// unseen returns the branches that are new to the survey, which from now on they are not.
func (v *survey) unseen(level []branch) []branch {
	return slices.DeleteFunc(level, func(b branch) bool {
		seen := v.nodes[b.Hash]
		v.nodes[b.Hash] = true
		return seen
	})
}

// exclude marks a level of the other version as seen, and goes on below the branches that
// the surveyed version does not have on the same level.
func (v *survey) exclude(theirs, own []branch, next frontier) error {
	theirs = v.unseen(theirs)
	shared := map[digest.Hash]bool{}
	for _, b := range own {
		shared[b.Hash] = true
	}
	theirs = slices.DeleteFunc(theirs, func(b branch) bool { return shared[b.Hash] })
	return v.read(theirs, next, new(inventory))
}

// read puts the objects of a level's nodes into found, and the branches below them into next.
func (v *survey) read(level []branch, next frontier, found *inventory) error {
	hashes := make([]digest.Hash, len(level))
	for i, b := range level {
		hashes[i] = b.Hash
	}
	for i, b := range level {
		v.trees.expect(hashes[i:])
		node, err := v.trees.node(b.Root)
		switch {
		case err != nil:
			return err
		case node == nil:
			found.lost = append(found.lost, b.damage())
		case b.Height > 1:
			v.pushChildren(b, node, next)
		case b.file == "":
			err = v.readEntries(b, node, next, found)
		default:
			err = v.readLeaves(b, node, found)
		}
		if err != nil {
			return fmt.Errorf("%w: %w", challenge.ErrBadVolume, err)
		}
	}
	return nil
}

// damage describes the loss of b.
func (b branch) damage() Damage {
	if b.file == "" {
		return catalogDamage(&bplusht.LostError{Subtree: b.Subtree})
	}
	return Damage{Name: b.file, Offset: b.before.Bytes, Length: b.Bytes, Reason: challenge.LostIndex}
}

func (v *survey) pushChildren(b branch, node *bplusht.Node, next frontier) {
	before := b.before
	for _, child := range node.Children {
		if b.file != "" || v.names.overlaps(child.First, child.Last) {
			next.push(branch{child, b.file, before})
		}
		before = before.Plus(child.Sums)
	}
}

func (v *survey) readEntries(b branch, node *bplusht.Node, next frontier, found *inventory) error {
	after := b.before
	for _, item := range node.Items {
		before := after
		after = after.Plus(item.Sums())
		if !v.names.overlaps(item.Key, item.Key) {
			continue
		}
		entry, err := volume.ParseEntry(item)
		if err != nil {
			return err
		}
		v.names.meet(&entry)
		found.entries++
		switch {
		case entry.Kind == volume.Large:
			next.push(branch{bplusht.Subtree{Root: entry.Root}, entry.Name, bplusht.Sums{Blocks: before.Blocks}})
		case entry.Kind == volume.Small && v.isNew(smallKey(entry.Block)):
			found.small = append(found.small, object{smallKey(entry.Block), before.Small})
			found.bytes += entry.Size
		}
	}
	return nil
}

func (v *survey) readLeaves(b branch, node *bplusht.Node, found *inventory) error {
	position := b.before.Blocks
	for _, item := range node.Items {
		key, isBlock, err := keyOfLeaf(item, v.piece)
		if err != nil {
			return err
		}
		if isBlock && v.isNew(key) {
			found.blocks = append(found.blocks, object{key, position})
			found.bytes += item.Bytes
		}
		position += item.Blocks
	}
	return nil
}

// keyOfLeaf reports false for a hole.
func keyOfLeaf(item bplusht.Item, piece int) (objectKey, bool, error) {
	leaf, err := volume.ParseLeaf(item)
	if err != nil || leaf.IsHole() {
		return objectKey{}, false, err
	}
	if piece >= leaf.Pieces.Len() {
		return objectKey{}, false, fmt.Errorf("a block has only %d pieces", leaf.Pieces.Len())
	}
	return blockKey(leaf.Pieces.At(piece)), true, nil
}

func (v *survey) isNew(key objectKey) bool {
	seen := v.objects[key]
	v.objects[key] = true
	return !seen
}

// addPages reads the new pages of the Huffman tree. They add no object, because the catalog
// has every small file too, but a rebalance makes pages that no challenge of those would open.
func (v *survey) addPages(head, other *volume.SignedHead, found *inventory) error {
	own := rootPage(head)
	theirs := rootPage(other)
	for len(own) > 0 {
		shared := map[digest.Hash]bool{}
		for _, page := range own {
			shared[page] = true
		}
		theirs = slices.DeleteFunc(theirs, func(page digest.Hash) bool {
			v.nodes[page] = true
			return shared[page]
		})
		own = slices.DeleteFunc(own, func(page digest.Hash) bool {
			seen := v.nodes[page]
			v.nodes[page] = true
			return seen
		})
		var lost bool
		var err error
		own, lost, err = v.trees.pagesBelow(own)
		if err != nil {
			return err
		}
		found.lostPage = found.lostPage || lost
		if len(own) == 0 {
			break
		}
		theirs, _, err = v.trees.pagesBelow(theirs)
		if err != nil {
			return err
		}
	}
	return nil
}

func rootPage(head *volume.SignedHead) []digest.Hash {
	if head == nil || head.Small.Files == 0 {
		return nil
	}
	return []digest.Hash{head.Small.Hash}
}
