package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

// ErrMismatch means that a local copy is not what was stored.
var ErrMismatch = errors.New("the local copy does not match")

// RepairOptions adjust a repair.
type RepairOptions struct {
	// Version is the kept version that the local copy is of. Zero means the latest. Other
	// versions that share the damaged blocks are healed with it.
	Version uint64
	// Progress is that of each audit.
	Progress func(done, total uint64)
}

// A RepairResult says what a repair did.
type RepairResult struct {
	// Found is the damage that there was.
	Found []Damage
	// Blocks and TreeNodes count the blocks, or a cluster's pieces, and the tree nodes that were sent again.
	Blocks, TreeNodes, BytesSent uint64
	// Audit is the full audit afterwards.
	Audit *AuditResult
}

// maxRepairs bounds the rounds: a node that is healed may show damage below it.
const maxRepairs = 4

// Repair audits name fully, sends again from the local copy at path exactly the blocks,
// tags and tree nodes that are damaged, and audits it again. The name defaults as in Put.
//
// All that it sends has the hash that the signed version gives it, so no file changes.
// Only a lost page of the Huffman tree takes a new version. Where the copy differs in a
// damaged range it heals the rest, and the error wraps ErrMismatch and ErrDamaged.
func (v *Volume) Repair(ctx context.Context, path, name string, options RepairOptions) (*RepairResult, error) {
	p, err := newPathPut(path, name, PutOptions{})
	if err := cmp.Or(v.client.mustBeTenant(), err); err != nil {
		return nil, err
	}
	result, err := v.repairRounds(ctx, path, p.result.Name, options)
	if !awaitsRecovery(err) {
		return result, err
	}
	// The recovery may be waiting for this repair: it needs the trees of the version on offer, and
	// nodes on new disks can't fill up past a damaged block. The first verdict stays.
	repairer := v.forReading()
	repairer.repairsOnly = true
	healed, healErr := repairer.repairRounds(ctx, path, p.result.Name, options)
	if healed != nil && result != nil && len(healed.Found) > 0 {
		healed.Audit = result.Audit
		result = healed
	}
	if healErr == nil || awaitsRecovery(healErr) { // which would say the same twice
		return result, err
	}
	return result, errors.Join(healErr, err)
}

func awaitsRecovery(err error) bool {
	return lacksLatest(err) || errors.Is(err, errUnverifiedHead)
}

func (v *Volume) repairRounds(ctx context.Context, path, name string, options RepairOptions) (_ *RepairResult, err error) {
	result := new(RepairResult)
	var refusal error
	for round, healed := 0, true; ; round++ {
		result.Audit, err = v.Audit(ctx, AuditOptions{Names: []string{name}, Version: options.Version, Full: true, NoRebalance: true, Progress: options.Progress})
		if result.Audit == nil {
			return nil, err
		}
		if result.Audit.Verdict != Damaged || round == maxRepairs || !healed {
			return result, errors.Join(refusal, err)
		}
		if round == 0 {
			result.Found = result.Audit.Damage
		}
		r := &repair{path: path, name: name, version: options.Version, result: result}
		if err := v.run(ctx, options.Version, r.heal); err != nil {
			return result, err
		}
		healed, refusal = r.healed, r.refusal
	}
}

// A repair is one round.
type repair struct {
	*session
	path, name string
	version    uint64
	target     *volume.SignedHead // the head of that version
	result     *RepairResult
	index      *volume.Index
	healed     bool
	refusal    error // the first
	// blocks wait to be tagged, for the nodes in lacking. An empty name means all.
	blocks  []cutBlock
	lacking []string
}

func (r *repair) heal(s *session) error {
	target, err := s.at(r.version)
	if err != nil {
		return err
	}
	r.session = s
	r.target = target
	r.index = volume.OpenIndex(s.nodes, &target.Head)
	s.upload.healing = true
	if err := s.sendPowers(s.head.Params); err != nil {
		return err
	}
	left, err := r.copyTrees(r.result.Audit.Damage)
	if err != nil {
		return err
	}
	for _, d := range left {
		if err := r.healRange(d); errors.Is(err, ErrMismatch) {
			r.refusal = cmp.Or(r.refusal, err)
		} else if err != nil {
			return err
		}
	}
	// The audit has made the commit look for lost pages of the Huffman tree. A new version
	// does nothing for an earlier one.
	edits, err := uint64(0), cmp.Or(r.sendBlocks(), s.upload.finish())
	if s.upload.healing = false; err == nil && slices.ContainsFunc(left, isOfIndex) && r.refusal == nil && target == s.head && !s.readsOnly {
		edits, err = s.commit(s.head.Params, volume.Change{Op: volume.OpRebuild}, func(*draft) error { return nil })
	}
	r.healed, r.result.BytesSent = r.healed || edits > 0, r.result.BytesSent+s.traffic.sent.Load()
	return err
}

func isOfIndex(d Damage) bool { return d.Reason == challenge.LostIndex }

func mismatch(what any, why string) error {
	return fmt.Errorf("%w for %v: %s; find the copy that was stored, or 'put' this one as a new version", ErrMismatch, what, why)
}

func (r *repair) healRange(d Damage) error {
	e, err := r.index.Lookup(cmp.Or(d.Name, r.name))
	if lost, ok := errors.AsType[*bplusht.LostError](err); ok {
		return r.healCatalog(lost.Subtree)
	}
	if d.Reason == challenge.LostIndex && d.Length == 0 && err == nil { // the lost node is at the name's far end
		return r.healCatalogUnder(cmp.Or(d.Name, r.name))
	}
	switch {
	case e == nil: // it was removed after the audit
		return err
	case d.Reason == challenge.LostIndex && e.Kind == volume.Large:
		return r.healFileTree(e)
	case d.Reason == challenge.LostIndex:
		return nil
	}
	f, err := os.Open(filepath.Join(r.path, e.Name[len(r.name):]))
	if err != nil {
		return mismatch(d, err.Error())
	}
	defer f.Close()
	if e.Kind == volume.Small {
		return r.healBlock(f, d, 0, volume.Leaf{Pieces: volume.PiecesOf(e.Block), Length: e.Size})
	}
	tree := bplusht.Open(r.nodes, e.Root, 0)
	var refusal error
	for offset := d.Offset; offset < min(d.Offset+d.Length, e.Size); {
		before, leaf, err := leafAt(tree, offset)
		if err == nil && !leaf.IsHole() {
			err = r.healBlock(f, d, before.Bytes, leaf)
		}
		if offset = before.Bytes + leaf.Length; errors.Is(err, ErrMismatch) {
			refusal = cmp.Or(refusal, err)
		} else if err != nil {
			return err
		}
	}
	return refusal
}

// healBlock sends a block if the local bytes give its id. The leaf of a small file has no
// epoch and gets no tag.
func (r *repair) healBlock(f io.ReaderAt, d Damage, offset uint64, leaf volume.Leaf) error {
	d.Offset, d.Length = offset, leaf.Length
	data := make([]byte, leaf.Length)
	if n, err := f.ReadAt(data, int64(offset)); n < len(data) {
		return mismatch(d, "it can't be read there: "+err.Error())
	}
	for epoch := r.epoch(); epoch > 0; epoch-- {
		block := r.cut(r.sealer(r.head.Params, epoch).SealCopy(data), leaf.Epoch != 0)
		if block.Pieces != leaf.Pieces {
			continue
		}
		r.healed, r.result.Blocks = true, r.result.Blocks+1
		if r.blocks, r.lacking = append(r.blocks, block), append(r.lacking, d.Node); len(r.blocks) < blocksAtOnce {
			return nil
		}
		return r.sendBlocks()
	}
	return mismatch(d, "its bytes differ")
}

// blocksAtOnce take no longer to tag than one.
const blocksAtOnce = 8

func (r *repair) sendBlocks() error {
	uploads, err := r.uploads(r.blocks, func(i, piece int) bool { return r.lacking[i] == "" || r.lacking[i] == r.servers[piece].Name })
	for i := 0; i < len(uploads) && err == nil; i++ {
		err = r.upload.blocks(uploads[i])
	}
	r.blocks, r.lacking = nil, nil
	return err
}

// survey works out what a first put would make of the names from first through last.
func (r *repair) survey(first, last string) (*put, error) {
	p, err := newPathPut(r.path, r.name, PutOptions{Recheck: true})
	if err != nil {
		return nil, err
	}
	p.ingest, p.old = r.newIngest(r.head.Params), volume.OpenIndex(nil, new(volume.Head))
	p.survey, p.only = map[digest.Hash][]byte{}, func(name string) bool {
		return volume.Under(first, name) || volume.CompareNames(first, name) <= 0 && (last == "" || volume.CompareNames(name, last) <= 0)
	}
	if err := p.run(func() error { return p.read(p) }); err != nil {
		return nil, err
	}
	p.entries = slices.DeleteFunc(p.entries, func(it bplusht.Item) bool { return it.Key < volume.Key(first) })
	return p, nil
}

func (r *repair) healFileTree(e *volume.Entry) error {
	p, err := r.survey(e.Name, e.Name)
	if err != nil {
		return err
	}
	return r.sendLost(e.Root, p.survey, mismatch(fmt.Sprintf("the tree of %q", e.Name), "it does not come out the same, as after an insert or a cut"))
}

func (r *repair) healCatalogUnder(name string) error {
	for _, err := range r.index.Under(name) {
		if lost, ok := errors.AsType[*bplusht.LostError](err); ok {
			err = r.healCatalog(lost.Subtree)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// healCatalog rebuilds a lost run of entries. Their places are in the Huffman tree.
func (r *repair) healCatalog(lost bplusht.Subtree) error {
	p, err := r.survey(volume.NameOf(lost.First), volume.NameOf(lost.Last))
	if err != nil {
		return err
	}
	entries := map[string]*volume.Entry{}
	for _, it := range p.entries {
		e, err := volume.ParseEntry(it)
		if err != nil {
			return err
		}
		entries[e.Name] = &e
	}
	for leaf, err := range r.index.SmallFiles() {
		if e := entries[leaf.Name]; e != nil && err == nil {
			e.Place = leaf.Place
		}
	}
	// Files that had just been written when they were stored have no stamp.
	for _, stamps := range []bool{true, false} {
		tree := bplusht.Open(nil, bplusht.Root{}, r.head.Params.CatalogOrder)
		for i, name := range slices.SortedFunc(maps.Keys(entries), volume.CompareNames) {
			if !stamps {
				entries[name].Stamp = 0
			}
			err = cmp.Or(err, tree.Insert(uint64(i), entries[name].Item()))
		}
		if _, flushErr := tree.Flush(p.node); cmp.Or(err, flushErr) != nil {
			return cmp.Or(err, flushErr)
		}
	}
	return r.sendLost(lost.Root, p.survey, catalogMismatch(lost))
}

// catalogMismatch advises no put, because no write gets past a lost node of the catalog.
func catalogMismatch(lost bplusht.Subtree) error {
	return fmt.Errorf("%w for %v: the names, attributes or contents differ, or that part also lists files from outside the copy; "+
		"find a copy of all that it lists, or store the files in a new --volume", ErrMismatch, catalogDamage(&bplusht.LostError{Subtree: lost}))
}

// sendLost sends those nodes under root that the server has lost, children first, or
// returns refusal if one is not among rebuilt.
func (r *repair) sendLost(root bplusht.Root, rebuilt map[digest.Hash][]byte, refusal error) error {
	if err := r.sendBlocks(); err != nil { // a node must follow what it refers to
		return err
	}
	stored, err := r.nodes.Node(root.Hash)
	if err != nil {
		return err
	}
	n, _ := bplusht.ParseNode(stored)
	lost := n == nil || n.Hash != root.Hash
	if lost {
		if n, _ = bplusht.ParseNode(rebuilt[root.Hash]); n == nil {
			return refusal
		}
	}
	for _, child := range n.Children {
		if err := r.sendLost(child.Root, rebuilt, refusal); err != nil {
			return err
		}
	}
	if !lost {
		return nil
	}
	r.healed, r.result.TreeNodes = true, r.result.TreeNodes+1
	return r.upload.node(root.Hash, rebuilt[root.Hash])
}
