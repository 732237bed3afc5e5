package store

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"

	"go.etcd.io/bbolt"

	"github.com/holdfast-pdp/holdfast/internal/boltdb"
	"github.com/holdfast-pdp/holdfast/internal/wire"
)

const (
	maxDefaultReserve = 1 << 30
	maxOverdraft      = 16 << 20
	// indexHeadroom is allocated past the end of the index. The reserve only stops
	// this server from filling the disk; the headroom lets it delete when
	// something else has.
	indexHeadroom = 4 << 20
)

// checkRoom returns ErrFull unless size more bytes leave the reserve alone.
func (s *Store) checkRoom(size uint64) error {
	file := s.index.File()
	free, total, err := diskSpace(file)
	if err != nil {
		return err
	}
	reserve := s.options.Reserve
	if reserve == 0 {
		reserve = min(total/20, maxDefaultReserve)
	}
	if total > 0 && (free < size || free-size < reserve) {
		return fmt.Errorf("%w (%d MiB are free, and %d MiB are kept in reserve)", ErrFull, free>>20, reserve>>20)
	}
	info, err := file.Stat()
	if err != nil {
		return err
	}
	return asFull(preallocate(file, info.Size(), indexHeadroom))
}

// An account is the part of a tenant's use of the store that the index does not show.
type account struct {
	reserving sync.Mutex
	unindexed atomic.Int64 // bytes of written blocks
	overdraft atomic.Uint64
}

func (v Volume) account() *account {
	a, _ := v.store.accounts.LoadOrStore(v.id.Tenant, new(account))
	return a.(*account)
}

// Used returns the bytes of a tenant's blocks, tree nodes and heads.
func (s *Store) Used(tenant string) (uint64, error) {
	b, err := s.get([]byte(tenant), usedBucket)
	return wire.NewReader(b).Uint(), err
}

// charge changes what Used returns. A corrupt record begins again at zero.
func (v Volume) charge(tx *bbolt.Tx, bytes int64) error {
	used := boltdb.Bucket(tx, usedBucket)
	b, _ := boltdb.Get(used, []byte(v.id.Tenant))
	return boltdb.Put(used, []byte(v.id.Tenant), wire.AppendUint(nil, uint64(max(0, int64(wire.NewReader(b).Uint())+bytes))))
}

// costOf returns what a record's value counts against a quota.
func costOf(bucket string, value []byte) int64 {
	if record := parseBlockRecord(value); bucket == blocksBucket && record != nil {
		return int64(record.at.size + len(value))
	}
	return int64(len(value))
}

// PastQuota returns the volume for writes that restore what a version already has. A quota
// limits what a tenant adds, and must not keep acknowledged data from being repaired.
func (v Volume) PastQuota() Volume {
	v.pastQuota = true
	return v
}

// checkAllowance returns an error unless the disk and the quota have room for size more
// bytes, besides the blocks that are on their way.
func (v Volume) checkAllowance(size uint64) error {
	if quota := v.store.options.Quota; quota != nil && quota(v.id.Tenant) > 0 && !v.pastQuota {
		used, _ := v.store.Used(v.id.Tenant) // as in charge
		if limit := quota(v.id.Tenant); used+uint64(v.account().unindexed.Load())+size > limit {
			return fmt.Errorf("%w (%d of %d MiB)", ErrQuota, used>>20, limit>>20)
		}
	}
	return v.store.checkRoom(size)
}

// reserve counts blocks before they are written, so that two writes can't both take the
// last of a quota.
func (v Volume) reserve(size uint64) error {
	a := v.account()
	a.reserving.Lock()
	defer a.reserving.Unlock()
	err := v.checkAllowance(size)
	if err == nil {
		a.unindexed.Add(int64(size))
	}
	return err
}

// checkRoomForIndex lets a tenant go a little past the reserve and its quota, which is
// enough to remove files with.
func (v Volume) checkRoomForIndex(size uint64) error {
	overdraft := &v.account().overdraft
	err := v.checkAllowance(size)
	if err == nil && size > 0 {
		overdraft.Store(0)
	} else if (errors.Is(err, ErrFull) || errors.Is(err, ErrQuota)) && overdraft.Load()+size <= maxOverdraft {
		overdraft.Add(size)
		return nil
	}
	return err
}

// Space returns the free and the total bytes of the store's disk, or zeros if it can't tell.
func (s *Store) Space() (free, total uint64) {
	free, total, _ = diskSpace(s.index.File())
	return free, total
}

func asFull(err error) error {
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return fmt.Errorf("%w (%w)", ErrFull, err)
	}
	return err
}
