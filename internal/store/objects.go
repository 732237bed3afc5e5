package store

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"go.etcd.io/bbolt"

	"github.com/holdfast-pdp/holdfast/internal/boltdb"
	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/internal/wire"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

// A Block is a block on its way in.
type Block struct {
	bls.Block
	Tag bls.Tag // zero for a small file
	// AllTags has those of the block's other pieces too. A zero one is unknown.
	AllTags []byte
	// AllTagsChecked says that each was checked against its piece. Only then do they replace stored ones.
	AllTagsChecked bool
}

// A Written is a block whose bytes are on disk, but not yet in the index.
type Written struct {
	id bls.ID
	blockRecord
	allTagsChecked bool
}

type blockRecord struct {
	at      location
	epoch   uint32
	added   int64 // Unix milliseconds
	tag     bls.Tag
	allTags []byte
}

func (r *blockRecord) tagged() bool { return r.tag != bls.Tag{} }

func (r *blockRecord) encode() []byte {
	b := wire.AppendUint(wire.AppendUint(wire.AppendUint(nil, r.at.segment), r.at.number), uint64(r.at.size))
	b = wire.AppendInt(wire.AppendUint(b, uint64(r.epoch)), r.added)
	if r.tagged() {
		b = append(append(b, r.tag[:]...), r.allTags...)
	}
	return b
}

// parseBlockRecord returns nil for a record that is missing or malformed.
func parseBlockRecord(b []byte) *blockRecord {
	in := wire.NewReader(b)
	r := &blockRecord{at: location{in.Uint(), in.Uint(), in.Count(bls.MaxBlockSize)}, epoch: uint32(in.Uint()), added: in.Int()}
	tags := in.Rest()
	r.allTags = tags[copy(r.tag[:], tags):]
	if in.Close() != nil {
		return nil
	}
	return r
}

func encodeNode(n *volume.Node) []byte { return append(wire.AppendBytes(nil, n.Claim), n.Bytes...) }

// splitNode returns nothing for a record that is missing or malformed.
func splitNode(record []byte) (claim, node []byte) {
	in := wire.NewReader(record)
	return in.Bytes(volume.MaxNodeSize), in.Rest()
}

// Node returns a tree node, or nil if it is lost.
func (v Volume) Node(hash digest.Hash) ([]byte, error) {
	record, err := v.lookup(nodesBucket, hash)
	_, node := splitNode(record)
	return node, err
}

// Block reads a block from disk into buffer, and returns no bytes if it is lost.
// The caller checks the bytes against the id.
func (v Volume) Block(id bls.ID, buffer []byte) ([]byte, bls.Tag, error) {
	// If the block is gone from where the index said, a collection may just have moved it.
	for tried := (location{}); ; {
		b, err := v.lookup(blocksBucket, id)
		record := parseBlockRecord(b)
		if record == nil || record.at == tried {
			return buffer[:0], bls.Tag{}, err
		}
		data, err := v.store.payloads.read(record.at, buffer[:0])
		if tried = record.at; len(data) > 0 || err != nil {
			return data, record.tag, err
		}
	}
}

// Write puts blocks on disk. They count for nothing until they are added. The
// caller must pass them to Add or to Abandon.
func (v Volume) Write(blocks []Block) ([]Written, error) {
	var size uint64
	data := make([][]byte, len(blocks))
	for i, b := range blocks {
		data[i], size = b.Bytes(), size+uint64(len(b.Bytes()))
	}
	err := v.reserve(size)
	if errors.Is(err, ErrQuota) && v.indexesAll(blocks) { // they replace damaged copies
		err = v.PastQuota().reserve(size)
	}
	if err != nil {
		return nil, err
	}
	defer v.store.tidy.Store(false)
	locations, err := v.store.payloads.append(data)
	if err != nil {
		v.account().unindexed.Add(-int64(size))
		return nil, asFull(err)
	}
	written := make([]Written, len(blocks))
	for i, b := range blocks {
		written[i] = Written{b.ID(), blockRecord{at: locations[i], epoch: volume.EpochOf(b.Bytes()), tag: b.Tag, allTags: b.AllTags}, b.AllTagsChecked}
	}
	return written, nil
}

func (v Volume) indexesAll(blocks []Block) bool {
	for _, b := range blocks {
		record, _ := v.lookup(blocksBucket, b.ID()) // an unreadable record counts as none
		if parseBlockRecord(record) == nil {
			return false
		}
	}
	return true
}

// Abandon leaves written blocks to garbage collection.
func (v Volume) Abandon(blocks []Written) {
	locations := make([]location, len(blocks))
	for i, b := range blocks {
		locations[i] = b.at
		v.account().unindexed.Add(-int64(b.at.size))
	}
	v.store.payloads.settle(locations)
	v.store.tidy.Store(false)
}

// Add puts blocks, whose tags the caller has checked, and then nodes in the index.
// Each replaces a stored copy, which heals one that is damaged. If a node refers
// to something that is not there, the error wraps ErrIncomplete, and only what
// came before that node is added.
func (v Volume) Add(blocks []Written, nodes []*volume.Node) error {
	defer v.Abandon(blocks) // by then the index names them, if anything does
	var size uint64
	for _, b := range blocks {
		b.added = time.Now().UnixMilli()
		size += uint64(len(b.encode()))
	}
	for _, n := range nodes {
		size += uint64(len(n.Bytes))
	}
	if err := v.checkRoomForIndex(size); err != nil {
		return err
	}
	activity := v.activity()
	activity.gate.RLock()
	defer activity.gate.RUnlock()
	var a admission
	var refusal error
	err := v.store.index.Update(func(tx *bbolt.Tx) error {
		if err := v.makeBuckets(tx); err != nil {
			return err
		}
		a = v.admission(tx)
		for _, b := range blocks {
			if old := parseBlockRecord(a.blocks.get(b.id)); old != nil {
				b.keepTags(old)
			}
			b.added = time.Now().UnixMilli()
			a.blocks.added[b.id] = b.encode()
		}
		for _, n := range nodes {
			if refusal = a.check(n); refusal != nil {
				break
			}
			a.nodes.added[n.Hash] = encodeNode(n)
		}
		growth := a.blocks.growth(blocksBucket) + a.nodes.growth(nodesBucket)
		return cmp.Or(a.blocks.write(), a.nodes.write(), v.charge(tx, growth))
	})
	// Also after a failure, which may have been that of the last sync.
	activity.touchNodes(slices.Collect(maps.Keys(a.nodes.added))...)
	if err != nil {
		return asFull(err)
	}
	return refusal
}

// A staged is a bucket with records that are yet to be written.
type staged struct {
	bucket *bbolt.Bucket
	added  map[digest.Hash][]byte
}

// get returns nil for a record that is missing or corrupt.
func (s staged) get(key digest.Hash) []byte {
	if value, ok := s.added[key]; ok {
		return value
	}
	value, _ := boltdb.Get(s.bucket, key[:])
	return value
}

// growth returns how much more the records will cost than those that they replace.
func (s staged) growth(bucket string) (bytes int64) {
	for key, value := range s.added {
		old, _ := boltdb.Get(s.bucket, key[:])
		bytes += costOf(bucket, value) - costOf(bucket, old)
	}
	return bytes
}

// write goes in the order of the keys: bbolt splits a page only at the commit,
// and each insert before the end moves all that follows it.
func (s staged) write() error {
	for _, key := range slices.SortedFunc(maps.Keys(s.added), func(a, b digest.Hash) int { return bytes.Compare(a[:], b[:]) }) {
		if err := boltdb.Put(s.bucket, key[:], s.added[key]); err != nil {
			return err
		}
	}
	return nil
}

type admission struct {
	blocks, nodes staged
	piece         int
}

func (v Volume) admission(tx *bbolt.Tx) admission {
	placement, _ := v.placement(tx) // if it is corrupt, no leaf gets in
	return admission{staged{v.bucket(tx, blocksBucket), map[digest.Hash][]byte{}}, staged{v.bucket(tx, nodesBucket), map[digest.Hash][]byte{}}, placement.Piece}
}

// check returns an error unless all that n refers to is there, as n describes it.
func (a admission) check(n *volume.Node) error {
	for _, link := range n.Children {
		if claim, _ := splitNode(a.nodes.get(link.Hash)); !bytes.HasPrefix(claim, link.Claim) {
			return fmt.Errorf("%w: the tree node %x, as it is described", ErrIncomplete, link.Hash[:8])
		}
	}
	for i, id := range n.Blocks(a.piece) {
		if record := parseBlockRecord(a.blocks.get(id)); record == nil || i < len(n.Tagged) && (!record.tagged() || record.epoch != n.Tagged[i].Epoch) {
			return fmt.Errorf("%w: the block %x", ErrIncomplete, id[:8])
		}
	}
	return nil
}
