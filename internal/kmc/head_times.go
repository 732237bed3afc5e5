package kmc

import (
	"encoding/binary"
	"fmt"
	"math"
	"time"

	"go.etcd.io/bbolt"

	"github.com/holdfast-pdp/holdfast/internal/boltdb"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// The KMC notes when it first gets each head. That is the second clock of a retention by age,
// which must agree with the agent's before anything expires.

// timesBucket is beside the volume's heads: version → Unix milliseconds, big-endian.
func timesBucket(id volume.ID) []string { return []string{headsBucket, id.Path() + "/times"} }

func recordTime(tx *bbolt.Tx, head *volume.SignedHead, now time.Time) error {
	times, err := boltdb.MakeBucket(tx, timesBucket(head.ID)...)
	if err != nil {
		return err
	}
	return boltdb.Put(times, boltdb.Number(head.Version), boltdb.Number(uint64(now.UnixMilli())))
}

// recordedAt returns when the KMC got a version. For a version from before the KMC noted
// times, the head's own time must do.
func recordedAt(tx *bbolt.Tx, id volume.ID, version uint64) (time.Time, error) {
	record, err := boltdb.Find(boltdb.Bucket(tx, timesBucket(id)...), boltdb.Number(version))
	if err != nil {
		return time.Time{}, err
	}
	if len(record) == 8 {
		return time.UnixMilli(int64(binary.BigEndian.Uint64(record))), nil
	}
	encoded, err := boltdb.Find(boltdb.Bucket(tx, headsBucket, id.Path()), boltdb.Number(version))
	if err != nil {
		return time.Time{}, err
	}
	head, err := volume.ParseHead(encoded)
	if err != nil {
		return time.Time{}, fmt.Errorf("version %d of %s: %w", version, id.Path(), err)
	}
	return head.Time, nil
}

// agedVersion returns the latest version that the KMC has had for that many seconds, or
// zero if that version has expired or there is none.
func agedVersion(tx *bbolt.Tx, latest []byte, seconds uint64, now time.Time) (uint64, error) {
	if len(latest) == 0 || seconds > uint64(math.MaxInt64/time.Second) {
		return 0, nil
	}
	head, err := volume.ParseHead(latest)
	if err != nil {
		return 0, err
	}
	for version := head.Version; version > head.Kept.Expired; version-- {
		recorded, err := recordedAt(tx, head.ID, version)
		if err != nil {
			return 0, err
		}
		if now.Sub(recorded) >= time.Duration(seconds)*time.Second {
			return version, nil
		}
	}
	return 0, nil
}
