package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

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
		result.Audit, err = v.Audit(ctx, AuditOptions{Names: []string{name}, Version: options.Version, Full: true, NoRebalance: true, Progress: options.Progress, ofRepair: true})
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
	case !volume.Under(e.Name, r.name):
		return mismatch(d, "it is not under the name that is being repaired")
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
