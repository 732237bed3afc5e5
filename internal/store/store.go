// Package store is a storage server's disk: one bbolt index of heads, tree nodes,
// tags and block locations, and the blocks themselves in segments or a bucket.
//
// Two rules keep it whole across a crash. A block is synced before the index
// names it. And a node is admitted only when all that it refers to is there, so a
// head is complete as soon as its two roots are.
package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"sync"
	"sync/atomic"

	"go.etcd.io/bbolt"

	"github.com/holdfast-pdp/holdfast/internal/boltdb"
	"github.com/holdfast-pdp/holdfast/internal/durable"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

const (
	indexFile   = "index.db"
	segmentsDir = "segments"
)

// The buckets of the index.
const (
	keysBucket       = "keys"       // tenant → its keys as the KMC certified them
	powersBucket     = "powers"     // "tenant/epoch" → checked powers
	usedBucket       = "used"       // tenant → the bytes of its blocks and nodes
	notesBucket      = "notes"      // what the server remembers of its own work
	countsBucket     = "counts"     // "tenant/volume" → how often its files are asked for
	placementsBucket = "placements" // "tenant/volume" → its piece and its nodes, in a cluster
	volumesBucket    = "volumes"    // for each "tenant/volume", a bucket with these three:

	headsBucket  = "heads"  // version → signed head; its sequence is the latest version
	nodesBucket  = "nodes"  // hash → claim and node
	blocksBucket = "blocks" // id → location and tag
)

var volumeBuckets = []string{headsBucket, nodesBucket, blocksBucket}

var indexFormat = boltdb.Format{Kind: "holdfast store index", Version: 1, Buckets: []string{keysBucket, powersBucket, usedBucket, notesBucket, countsBucket, placementsBucket, volumesBucket}}

var (
	// ErrFull means that the disk has too little room for more blocks.
	ErrFull = errors.New("the server's disk is full; it still serves, audits and deletes")
	// ErrQuota means that a tenant has stored all that it may.
	ErrQuota = errors.New("the tenant's quota is used up; remove files, let versions expire, and run 'tvm-agent gc'")
	// ErrIncomplete means that a node or a head refers to what the store lacks.
	ErrIncomplete = errors.New("it refers to something that the server does not hold")
	// ErrConflict means that a head does not follow the latest one.
	ErrConflict = errors.New("the head does not follow the volume's latest")
)

// Options adjust a store.
type Options struct {
	ReadOnly bool
	// Reserve is the free space, in bytes, below which blocks are refused. Zero
	// means a twentieth of the disk, up to 1 GiB.
	Reserve uint64
	// Quota returns the most bytes that a tenant may store, or zero for no limit. It may be nil.
	Quota func(tenant string) uint64
	// SegmentSize is the size at which a segment is closed. Zero means 1 GiB, or less on a
	// small disk, so that the reserve has room to rewrite one.
	SegmentSize int64
	// Bucket, if set, holds the blocks. A store that has none yet takes it as its own, and
	// from then on opens with no other.
	Bucket Bucket
	// Adopt takes the bucket although it has moved, has lost its marker, or is newer than the index.
	Adopt bool
}

// A Store is an open store. It is safe for concurrent use, and holds no
// transaction between calls.
type Store struct {
	// MayCollect, if set before any collection, can keep one away from a volume.
	MayCollect func(context.Context, volume.ID) error

	index    *boltdb.DB
	payloads payloads
	options  Options

	activities sync.Map // volume.ID → *activity
	accounts   sync.Map // tenant → *account
	collecting sync.Mutex
	// tidy says that the last collection left nothing, and nothing has changed since.
	tidy atomic.Bool
}

// payloads is where the bytes of blocks are kept.
type payloads interface {
	// append stores blocks durably, and says where. Their segment can't be retired
	// until settle has been called with the result.
	append(blocks [][]byte) ([]location, error)
	settle([]location)
	// read appends a block to buffer, or nothing if it is gone. It does not check
	// the bytes.
	read(at location, buffer []byte) ([]byte, error)
	// readAll is read for a batch. Calls of use overlap, and its bytes last only that long.
	readAll(ctx context.Context, at []location, use func(i int, data []byte)) error
	// locate says where a person would find a block.
	locate(at location) (file string, offset int64, err error)
	// sizes returns how many bytes of blocks each segment was given.
	sizes() (map[uint64]uint64, error)
	// retire ends all appending to a segment, unless some is unsettled.
	retire(segment uint64) bool
	// remove deletes a retired segment.
	remove(segment uint64) error
	close() error
}

// A location is a block's place among the payloads.
type location struct {
	segment, number uint64
	size            int
}

// Create makes an empty store in dir, unless there is one.
func Create(dir string) error {
	if err := durable.MkdirAll(filepath.Join(dir, segmentsDir)); err != nil {
		return err
	}
	if err := boltdb.Create(filepath.Join(dir, indexFile), indexFormat); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}

// Open opens the store that Create made in dir.
func Open(dir string, options Options) (*Store, error) {
	mode := boltdb.ReadWrite
	if options.ReadOnly {
		mode = boltdb.ReadOnly
	}
	index, err := boltdb.Open(filepath.Join(dir, indexFile), mode, indexFormat)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s has no %s; check that its disk is mounted, or restore the folder from a backup", dir, indexFile)
	} else if err != nil {
		return nil, err
	}
	if _, total, _ := diskSpace(index.File()); options.SegmentSize == 0 && total > 0 {
		options.SegmentSize = int64(min(total/32, defaultSegmentSize))
	}
	s := &Store{index: index, options: options}
	if s.payloads, err = s.openPayloads(dir); err != nil {
		return nil, errors.Join(err, index.Close())
	}
	return s, nil
}

// AcceptLostWrite lets the store in dir, which must not be open, take writes and collect again
// although its index may have lost the last write. It reports whether that was so.
func AcceptLostWrite(dir string) (bool, error) {
	accepted, err := boltdb.AcceptLostWrite(filepath.Join(dir, indexFile), indexFormat)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return accepted, err
}

// Close closes the store's files.
func (s *Store) Close() error { return errors.Join(s.payloads.close(), s.index.Close()) }

// get returns the value at key in the bucket at path, or nil.
func (s *Store) get(key []byte, path ...string) (value []byte, err error) {
	err = s.index.View(func(tx *bbolt.Tx) (err error) {
		value, err = boltdb.Get(boltdb.Bucket(tx, path...), key)
		return err
	})
	return value, err
}

func (s *Store) put(bucket, key string, value []byte) error {
	return s.index.Update(func(tx *bbolt.Tx) error { return boltdb.Put(boltdb.Bucket(tx, bucket), []byte(key), value) })
}

// Key returns what PutKey stored for a tenant, or nil.
func (s *Store) Key(tenant string) ([]byte, error) { return s.get([]byte(tenant), keysBucket) }

// PutKey stores a tenant's certified key.
func (s *Store) PutKey(tenant string, key []byte) error { return s.put(keysBucket, tenant, key) }

// Powers returns what PutPowers stored for a tenant, or nil.
func (s *Store) Powers(tenant string, epoch uint32) ([]byte, error) {
	return s.get(fmt.Append(nil, tenant, "/", epoch), powersBucket)
}

// PutPowers stores a tenant's powers, which the caller has checked.
func (s *Store) PutPowers(tenant string, epoch uint32, powers []byte) error {
	return s.put(powersBucket, fmt.Sprint(tenant, "/", epoch), powers)
}

// Note returns what PutNote stored under a name, or nil.
func (s *Store) Note(name string) (note []byte, err error) {
	err = s.index.View(func(tx *bbolt.Tx) (err error) {
		note, err = boltdb.Find(boltdb.Bucket(tx, notesBucket), []byte(name))
		return err
	})
	return note, err
}

// PutNote stores something that the server must remember across a restart.
func (s *Store) PutNote(name string, note []byte) error { return s.put(notesBucket, name, note) }

// A Volume is the part of a store that belongs to one volume, which need not exist
// yet. Volumes share nothing, so one tenant can't probe for another's blocks.
type Volume struct {
	store *Store
	id    volume.ID
	// pastQuota lets writes through when the quota is used up. They still count against it.
	pastQuota bool
}

// Volume returns the volume with that id.
func (s *Store) Volume(id volume.ID) Volume { return Volume{store: s, id: id} }

// ID returns the volume's id.
func (v Volume) ID() volume.ID { return v.id }

func (v Volume) bucket(tx *bbolt.Tx, name string) *bbolt.Bucket {
	return boltdb.Bucket(tx, volumesBucket, v.id.Path(), name)
}

// makeBuckets makes all three, so that one which is missing can only be corruption.
func (v Volume) makeBuckets(tx *bbolt.Tx) (err error) {
	if boltdb.Bucket(tx, volumesBucket, v.id.Path()) != nil {
		return v.checkBuckets(tx)
	}
	for _, name := range volumeBuckets {
		if _, err = boltdb.MakeBucket(tx, volumesBucket, v.id.Path(), name); err != nil {
			break
		}
	}
	return err
}

func (v Volume) checkBuckets(tx *bbolt.Tx) error {
	for _, name := range volumeBuckets {
		if v.bucket(tx, name) == nil {
			return fmt.Errorf("%w: %q has lost its %s", boltdb.ErrCorrupt, v.id.Path(), name)
		}
	}
	return nil
}

// Counts returns what PutCounts stored, or nil.
func (v Volume) Counts() ([]byte, error) { return v.store.get([]byte(v.id.Path()), countsBucket) }

// PutCounts stores how often the volume's files are asked for.
func (v Volume) PutCounts(counts []byte) error { return v.store.put(countsBucket, v.id.Path(), counts) }

// lookup is get for what can be declared lost: a corrupt record or page gives nil.
func (v Volume) lookup(bucket string, key [32]byte) ([]byte, error) {
	value, err := v.store.get(key[:], volumesBucket, v.id.Path(), bucket)
	if errors.Is(err, boltdb.ErrCorrupt) {
		return nil, nil
	}
	return value, err
}
