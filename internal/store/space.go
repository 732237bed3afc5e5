package store

import (
	"errors"
	"fmt"
	"sync/atomic"
	"syscall"

	"github.com/holdfast-pdp/holdfast/internal/volume"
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

// checkRoomForNodes lets a tenant take a little of the reserve, which is enough to
// remove files with.
func (v Volume) checkRoomForNodes(nodes []*volume.Node) error {
	var size uint64
	for _, n := range nodes {
		size += uint64(len(n.Bytes))
	}
	entry, _ := v.store.overdrafts.LoadOrStore(v.id.Tenant, new(atomic.Uint64))
	overdraft := entry.(*atomic.Uint64)
	err := v.store.checkRoom(size)
	if err == nil {
		overdraft.Store(0)
	} else if errors.Is(err, ErrFull) && overdraft.Load()+size <= maxOverdraft {
		overdraft.Add(size)
		return nil
	}
	return err
}

func asFull(err error) error {
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return fmt.Errorf("%w (%w)", ErrFull, err)
	}
	return err
}
