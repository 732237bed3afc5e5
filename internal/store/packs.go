package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"strconv"
	"strings"
	"sync"

	"github.com/holdfast-pdp/holdfast/internal/s3/unreadable"
)

// packsFolder has the version of the format. A pack is blocks end to end, with no header,
// so that every byte of it is under an audit.
const packsFolder = "packs-1/"

// packs keeps payloads in a bucket. Each append makes one object, which never changes. It
// is a segment to the rest of the store.
//
// A pack's number is a count followed by the run, so that no name is used twice, even by
// a server that has yet to notice that it was taken over.
type packs struct {
	store   *Store
	bucket  Bucket
	marker  marker        // what the bucket must say
	readers chan struct{} // one for each read of a batch that is under way
	judge   *unreadable.Judge

	mu        sync.Mutex
	deed      deed
	unsettled map[uint64]int // blocks, for each pack
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// placeInPack returns a block's location, whose number is its offset and then its CRC-32C.
// The CRC proves nothing. It only tells a reader to ask again before it passes bad bytes on.
func placeInPack(pack, offset uint64, block []byte) location {
	return location{pack, offset<<32 | uint64(crc32.Checksum(block, castagnoli)), len(block)}
}

func offsetOf(at location) uint64 { return at.number >> 32 }

func packName(number uint64) string { return fmt.Sprintf("%s%016x", packsFolder, number) }

// eachPack visits the packs with a number above after. Other objects are not ours.
func (p *packs) eachPack(ctx context.Context, after uint64, visit func(number, size uint64)) error {
	return outage(p.bucket.List(ctx, packsFolder, packName(after), func(name string, size int64) {
		if number, err := strconv.ParseUint(strings.TrimPrefix(name, packsFolder), 16, 64); err == nil && name == packName(number) {
			visit(number, uint64(size))
		}
	}))
}

// begin counts a pack in the index before the bucket can have it. A bucket with a pack
// beyond the count is thus newer than the index.
func (p *packs) begin(blocks int) (number uint64, _ error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.deed.Packs++
	if err := p.saveDeed(); err != nil {
		return 0, err
	}
	number = p.deed.Packs<<runBits | uint64(p.marker.Run)
	p.unsettled[number] = blocks
	return number, nil
}

func (p *packs) append(blocks [][]byte) ([]location, error) {
	if len(blocks) == 0 {
		return nil, nil
	}
	number, err := p.begin(len(blocks))
	if err != nil {
		return nil, err
	}
	locations, offset := make([]location, len(blocks)), uint64(0)
	for i, block := range blocks {
		locations[i], offset = placeInPack(number, offset, block), offset+uint64(len(block))
	}
	ctx := context.Background()
	// A pack counts only if the bucket is still ours after it has landed.
	if err = outage(p.bucket.Put(ctx, packName(number), bytes.Join(blocks, nil))); err == nil {
		err = p.confirm(ctx)
	}
	if err != nil {
		p.settle(locations)
		return nil, err
	}
	return locations, nil
}

func (p *packs) settle(locations []location) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, at := range locations {
		if p.unsettled[at.segment]--; p.unsettled[at.segment] <= 0 {
			delete(p.unsettled, at.segment)
		}
	}
}

func (p *packs) locate(at location) (file string, offset int64, err error) {
	return p.bucket.String() + "/" + packName(at.segment), int64(offsetOf(at)), nil
}

func (p *packs) sizes() (map[uint64]uint64, error) {
	sizes := map[uint64]uint64{}
	return sizes, p.eachPack(context.Background(), 0, func(number, size uint64) { sizes[number] = size })
}

func (p *packs) retire(number uint64) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.unsettled[number] == 0
}

func (p *packs) remove(number uint64) error {
	ctx := context.Background()
	if err := p.confirm(ctx); err != nil {
		return err
	}
	err := p.bucket.Delete(ctx, packName(number))
	if unreadable.IsSymptom(err) && p.confirm(ctx) == nil {
		return outage(fmt.Errorf("%w: %w", errUndeletable, err))
	}
	return outage(err)
}

// errUndeletable is an outage of one object, which need not stop a collection. MinIO can't
// delete an object whose metadata has rotted.
var errUndeletable = errors.New("the store works, but fails to delete an object")

func (p *packs) close() error {
	p.judge.Close()
	return nil
}
