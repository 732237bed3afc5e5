package client

import (
	"cmp"
	"slices"

	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
	"github.com/holdfast-pdp/holdfast/pkg/hht"
)

// maxTraced is the limit that one answer has on damaged ranges.
const maxTraced = 100_000

// A tracer finds every name, offset and version at which damaged blocks and lost tree nodes
// are in use. A challenge names only the one place where it met them.
type tracer struct {
	trees treeReader
	piece int
	names *nameScope

	bad map[objectKey]challenge.Reason
	// sound has the catalog nodes and Huffman pages with no damage below them, and files the
	// damage below each node of a large file, with offsets that count from the node.
	sound map[digest.Hash]bool
	files map[digest.Hash][]Damage

	// unmarked is the damage whose objects are not known.
	unmarked []reportedDamage

	found     map[Damage][]uint64
	truncated bool
}

type reportedDamage struct {
	Damage
	version uint64
}

func newTracer(nodes *remoteNodes, piece int, names []string) *tracer {
	return &tracer{
		trees: treeReader{nodes}, piece: piece, names: newNameScope(names),
		bad: map[objectKey]challenge.Reason{}, sound: map[digest.Hash]bool{}, files: map[digest.Hash][]Damage{},
		found: map[Damage][]uint64{},
	}
}

// mark looks up which objects a damaged range of one version stands for.
func (t *tracer) mark(head *volume.SignedHead, d Damage) error {
	d.Versions = ""
	if d.Reason != challenge.LostIndex {
		err := t.markObjects(head, d)
		if !volume.IsLost(err) {
			return err
		}
	}
	t.unmarked = append(t.unmarked, reportedDamage{d, head.Version})
	return nil
}

// addUnmarked follows the search. Damage that this has not found again stays as it was reported,
// so that a server can't take a loss back by hiding the index, or by showing it after all. Nobody
// knows which other versions have such damage, so the trace is then not whole.
func (t *tracer) addUnmarked() (isWhole bool) {
	isWhole = true
	for _, reported := range t.unmarked {
		if !slices.Contains(t.found[reported.Damage], reported.version) {
			t.note(reported.Damage, reported.version)
			isWhole = false
		}
	}
	return isWhole
}

func (t *tracer) markObjects(head *volume.SignedHead, d Damage) error {
	entry, err := volume.OpenIndex(t.trees.nodes, &head.Head).Lookup(d.Name)
	if err != nil || entry == nil {
		return err
	}
	if entry.Kind == volume.Small {
		t.bad[smallKey(entry.Block)] = d.Reason
		return nil
	}
	tree := bplusht.Open(t.trees.nodes, entry.Root, 0)
	for offset := d.Offset; offset < d.Offset+d.Length; {
		before, item, err := tree.AtByte(offset)
		if err != nil {
			return err
		}
		key, isBlock, err := keyOfLeaf(item, t.piece)
		if err != nil {
			return err
		}
		if isBlock {
			t.bad[key] = d.Reason
		}
		offset = before.Bytes + item.Bytes
	}
	return nil
}

func (t *tracer) note(d Damage, version uint64) {
	if t.found[d] == nil && len(t.found) == maxTraced {
		t.truncated = true
		return
	}
	t.found[d] = append(t.found[d], version)
}

// search notes the damage in one version. All marks must have been made.
func (t *tracer) search(head *volume.SignedHead) error {
	if head.Catalog.Items == 0 {
		return nil
	}
	if _, err := t.searchCatalog(bplusht.Subtree{Root: head.Catalog}, head.Version); err != nil {
		return err
	}
	sound, err := t.pagesAreSound(rootPage(head))
	if err != nil || sound {
		return err
	}
	return t.searchLostPages(head)
}

func (t *tracer) searchCatalog(subtree bplusht.Subtree, version uint64) (sound bool, _ error) {
	if t.sound[subtree.Hash] {
		return true, nil
	}
	node, err := t.trees.node(subtree.Root)
	if err != nil {
		return false, err
	}
	if node == nil {
		t.note(branch{Subtree: subtree}.damage(), version)
		return false, nil
	}
	sound, err = t.searchEntries(node.Items, version)
	if err != nil {
		return false, err
	}
	children := slices.DeleteFunc(node.Children, func(child bplusht.Subtree) bool {
		return t.sound[child.Hash] || !t.names.overlaps(child.First, child.Last)
	})
	t.trees.nodes.Prefetch(hashesOf(children))
	for _, child := range children {
		childIsSound, err := t.searchCatalog(child, version)
		if err != nil {
			return false, err
		}
		sound = sound && childIsSound
	}
	t.sound[subtree.Hash] = sound
	return sound, nil
}

func hashesOf(subtrees []bplusht.Subtree) []digest.Hash {
	hashes := make([]digest.Hash, len(subtrees))
	for i, subtree := range subtrees {
		hashes[i] = subtree.Hash
	}
	return hashes
}

func (t *tracer) searchEntries(items []bplusht.Item, version uint64) (sound bool, _ error) {
	sound = true
	for _, item := range items {
		if !t.names.overlaps(item.Key, item.Key) {
			continue
		}
		entry, err := volume.ParseEntry(item)
		if err != nil {
			return false, err
		}
		damage, err := t.damageOf(&entry)
		if err != nil {
			return false, err
		}
		for _, d := range damage {
			d.Name = entry.Name
			t.note(d, version)
			sound = false
		}
	}
	return sound, nil
}

func (t *tracer) damageOf(entry *volume.Entry) ([]Damage, error) {
	if entry.Kind == volume.Large {
		return t.searchFile(entry.Root)
	}
	reason := t.bad[smallKey(entry.Block)]
	if entry.Kind != volume.Small || reason == "" {
		return nil, nil
	}
	return []Damage{{Length: entry.Size, Reason: reason}}, nil
}

func (t *tracer) searchFile(root bplusht.Root) ([]Damage, error) {
	damage, known := t.files[root.Hash]
	if known {
		return damage, nil
	}
	node, err := t.trees.node(root)
	switch {
	case err != nil:
	case node == nil:
		damage = []Damage{{Length: root.Bytes, Reason: challenge.LostIndex}}
	case root.Height == 1:
		damage, err = t.searchLeaves(node.Items)
	default:
		damage, err = t.searchSubtrees(node.Children)
	}
	if err != nil {
		return nil, err
	}
	t.files[root.Hash] = damage
	return damage, nil
}

func (t *tracer) searchLeaves(items []bplusht.Item) (damage []Damage, _ error) {
	var offset uint64
	for _, item := range items {
		key, isBlock, err := keyOfLeaf(item, t.piece)
		if err != nil {
			return nil, err
		}
		if isBlock && t.bad[key] != "" {
			damage = appendRange(damage, Damage{Offset: offset, Length: item.Bytes, Reason: t.bad[key]})
		}
		offset += item.Bytes
	}
	return damage, nil
}

func (t *tracer) searchSubtrees(children []bplusht.Subtree) (damage []Damage, _ error) {
	t.trees.nodes.Prefetch(slices.DeleteFunc(hashesOf(children), func(hash digest.Hash) bool {
		_, known := t.files[hash]
		return known
	}))
	var offset uint64
	for _, child := range children {
		below, err := t.searchFile(child.Root)
		if err != nil {
			return nil, err
		}
		for _, d := range below {
			d.Offset += offset
			damage = appendRange(damage, d)
		}
		offset += child.Bytes
	}
	// One more than the limit is enough for note to find that it has been passed.
	return damage[:min(len(damage), maxTraced+1)], nil
}

// appendRange joins d to the last range if it touches that.
func appendRange(damage []Damage, d Damage) []Damage {
	if len(damage) > 0 {
		last := &damage[len(damage)-1]
		if last.Reason == d.Reason && last.Offset+last.Length == d.Offset {
			last.Length += d.Length
			return damage
		}
	}
	return append(damage, d)
}

func (t *tracer) pagesAreSound(pages []digest.Hash) (bool, error) {
	pages = slices.DeleteFunc(pages, func(page digest.Hash) bool { return t.sound[page] })
	if len(pages) == 0 {
		return true, nil
	}
	below, lost, err := t.trees.pagesBelow(pages)
	if err != nil || lost {
		return false, err
	}
	sound, err := t.pagesAreSound(below)
	for _, page := range pages {
		t.sound[page] = sound
	}
	return sound, err
}

// searchLostPages notes the small files whose places lead into a lost page.
func (t *tracer) searchLostPages(head *volume.SignedHead) error {
	var files []volume.Entry
	var places []hht.Place
	for entry, err := range volume.OpenIndex(t.trees.nodes, &head.Head).WithPrefix("") {
		if err != nil && !volume.IsLost(err) { // the search of the catalog has noted a loss
			return err
		}
		key := volume.Key(entry.Name)
		if entry.Kind == volume.Small && t.names.overlaps(key, key) {
			files = append(files, entry)
			places = append(places, entry.Place)
		}
	}
	_, opening, err := hht.Prove(t.trees.nodes, head.Small, places)
	if err != nil {
		return err
	}
	for _, file := range files {
		if opening.Lost[file.Place] {
			t.note(Damage{Name: file.Name, Length: file.Size, Reason: challenge.LostIndex}, head.Version)
		}
	}
	return nil
}

// result returns the ranges that are damaged in any of the kept versions, sorted.
func (t *tracer) result(kept volume.Kept) (damage []Damage) {
	for d, versions := range t.found {
		versions = slices.DeleteFunc(versions, func(version uint64) bool { return !kept.Has(version) })
		if len(versions) > 0 {
			d.Versions = versionSetOf(versions...)
			damage = append(damage, d)
		}
	}
	slices.SortFunc(damage, func(a, b Damage) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Offset, b.Offset), cmp.Compare(a.Length, b.Length), cmp.Compare(a.Versions, b.Versions))
	})
	return damage
}
