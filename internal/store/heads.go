package store

import (
	"bytes"
	"fmt"

	"go.etcd.io/bbolt"

	"github.com/holdfast-pdp/holdfast/internal/boltdb"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// readHead returns nil if there is no such version.
func (v Volume) readHead(tx *bbolt.Tx, version uint64) (*volume.SignedHead, error) {
	b, err := boltdb.Get(v.bucket(tx, headsBucket), boltdb.Number(version))
	if b == nil {
		return nil, err
	}
	return volume.ParseHead(b)
}

// latest returns nil if there is no head.
func (v Volume) latest(tx *bbolt.Tx) (*volume.SignedHead, error) {
	heads := v.bucket(tx, headsBucket)
	if heads == nil {
		return nil, nil
	}
	key, record := heads.Cursor().Last()
	if key == nil {
		return nil, nil
	}
	b, err := boltdb.Value(key, record)
	if err != nil {
		return nil, err
	}
	return volume.ParseHead(b)
}

// Heads returns up to limit consecutive heads from version from on, and whether
// more follow. If from is zero or past the end, it returns the latest head.
func (v Volume) Heads(from uint64, limit int) (heads []*volume.SignedHead, more bool, _ error) {
	err := v.store.index.View(func(tx *bbolt.Tx) error {
		latest, err := v.latest(tx)
		if latest == nil {
			return err
		}
		if from == 0 || from > latest.Version {
			from = latest.Version
		}
		for ; from <= latest.Version && len(heads) < limit; from++ {
			head, err := v.readHead(tx, from)
			if err != nil {
				return err
			} else if head == nil {
				return fmt.Errorf("%w: version %d of %s is gone", boltdb.ErrCorrupt, from, v.id.Path())
			}
			heads = append(heads, head)
		}
		more = from <= latest.Version
		return nil
	})
	return heads, more, err
}

// Commit makes head the latest, if it follows the latest and its trees are there.
// The caller has checked its signature. To commit a head again does nothing.
func (v Volume) Commit(head *volume.SignedHead) error {
	return asFull(v.store.index.Update(func(tx *bbolt.Tx) error {
		if same, err := v.readHead(tx, head.Version); err != nil || same != nil && bytes.Equal(same.Bytes, head.Bytes) {
			return err
		}
		latest, err := v.latest(tx)
		if err != nil {
			return err
		}
		if latest == nil && head.Version != 1 || latest != nil && !head.Follows(latest) {
			return ErrConflict
		}
		roots := admission{nodes: staged{bucket: v.bucket(tx, nodesBucket)}}
		if err := roots.check(&volume.Node{Children: head.Links()}); err != nil {
			return err
		}
		heads, err := v.makeBucket(tx, headsBucket)
		if err != nil {
			return err
		}
		heads.FillPercent = 1
		return boltdb.Put(heads, boltdb.Number(head.Version), head.Bytes)
	}))
}
