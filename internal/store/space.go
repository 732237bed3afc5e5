package store

import (
	"errors"
	"fmt"
	"syscall"
)

const (
	maxDefaultReserve = 1 << 30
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

func asFull(err error) error {
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return fmt.Errorf("%w (%w)", ErrFull, err)
	}
	return err
}
