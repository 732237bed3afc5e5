package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"go.etcd.io/bbolt"

	"github.com/holdfast-pdp/holdfast/internal/boltdb"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

// A ScrubPosition is how far a scrub has come. The zero value is the start.
type ScrubPosition struct {
	Volume string `json:"volume"`
	Blocks bool   `json:"blocks"` // the nodes come first
	Key    []byte `json:"key"`
}

// Scrub reads every node and block from a position on, beside all other work. After each
// it calls visit, with its size and what is wrong with it, if anything. visit sets the pace.
// A tag is vouched for by its record's checksum.
func (s *Store) Scrub(ctx context.Context, from ScrubPosition, visit func(at ScrubPosition, size int, damage error)) error {
	ids, err := s.Volumes()
	for i := 0; i < len(ids) && err == nil; i++ {
		for _, blocks := range []bool{false, true} {
			at := ScrubPosition{ids[i].Path(), blocks, []byte{}}
			if at.Volume < from.Volume || at.Volume == from.Volume && from.Blocks && !blocks {
				continue
			} else if at.Volume == from.Volume && from.Blocks == blocks {
				at.Key = append(at.Key, from.Key...)
			}
			if err = s.Volume(ids[i]).scrub(ctx, at, visit); errors.Is(err, boltdb.ErrCorrupt) {
				visit(at, 0, err)
				err = nil
			} else if err != nil {
				break
			}
		}
	}
	return err
}

func (v Volume) scrub(ctx context.Context, at ScrubPosition, visit func(ScrubPosition, int, error)) error {
	bucket := map[bool]string{false: nodesBucket, true: blocksBucket}[at.Blocks]
	var data []byte
	return v.scanFrom(ctx, bucket, at.Key, func(page []record) (err error) {
		for i := 0; i < len(page) && ctx.Err() == nil; i++ {
			var key, hash [32]byte
			copy(key[:], page[i].key)
			// Read anew: by now the object may have been moved, healed or collected.
			if at.Key = page[i].key; at.Blocks {
				data, _, err = v.Block(key, data)
				hash = bls.NewBlock(data).ID()
			} else if data, err = v.Node(key); err == nil {
				if n, _ := volume.ParseNode(data); n != nil {
					hash = n.Hash
				}
			}
			if err != nil {
				return err
			}
			var damage error
			if !bytes.Equal(hash[:], at.Key) && !v.lacks(bucket, at.Key) {
				damage = fmt.Errorf("%s: among the %s, %.8x is damaged", at.Volume, bucket, at.Key)
			}
			visit(at, len(data), damage)
		}
		return nil
	})
}

func (v Volume) lacks(bucket string, key []byte) (absent bool) {
	_ = v.store.index.View(func(tx *bbolt.Tx) error { // if it can't be read, it is not known to be absent
		absent = v.bucket(tx, bucket).Get(key) == nil
		return nil
	})
	return absent
}
