package store

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/holdfast-pdp/holdfast/internal/boltdb"
	"github.com/holdfast-pdp/holdfast/internal/s3/unreadable"
)

// A bucket has one owner. Any other store would take the owner's packs for garbage, and
// so would an older copy of the owner's folder. The index and the bucket therefore each
// record the store's id and its run, which is drawn anew at each start.
const (
	deedNote    = "bucket"
	markerName  = "holdfast-owner.json"
	ownerFormat = 1
	maxMarker   = 16 << 10
	runBits     = 24
)

// A deed is the index's record of its bucket.
type deed struct {
	Format   int    `json:"format"`
	Location string `json:"location"`
	Store    string `json:"store"`
	// Marked is set once the bucket has had this store's marker.
	Marked bool `json:"marked"`
	// The deed is written before the marker, which after a crash still has LastRun.
	Run     uint32 `json:"run"`
	LastRun uint32 `json:"last_run"`
	// Packs counts the packs that have been begun.
	Packs uint64 `json:"packs"`
}

// A marker is the bucket's record of its owner.
type marker struct {
	Format int    `json:"format"`
	Store  string `json:"store"`
	Run    uint32 `json:"run"`
	Owner  string `json:"owner"` // host and folder, for people
}

const adoptHint = "'css adopt' makes this folder the owner"

// openPayloads returns the payloads that the options name, if they are this store's.
func (s *Store) openPayloads(dir string) (payloads, error) {
	disk, bucket := newSegments(filepath.Join(dir, segmentsDir), s.options.SegmentSize), s.options.Bucket
	d, err := s.readDeed()
	_, errDisk := os.Stat(disk.dir)
	switch {
	case bucket == nil && errors.Is(err, boltdb.ErrCorrupt) && errDisk == nil: // a store with a bucket has no such folder
		return disk, nil
	case err != nil:
		return nil, err
	case bucket == nil && d.Marked:
		return nil, fmt.Errorf("%s keeps its blocks in %s; give that as --blocks", dir, d.Location)
	case bucket == nil:
		return disk, nil
	case d.Marked && d.Location != bucket.String() && !s.options.Adopt:
		return nil, fmt.Errorf("%s keeps its blocks in %s, not in %s; correct --blocks or, if you have copied all objects there, %s", dir, d.Location, bucket, adoptHint)
	}
	if !d.Marked {
		files, _ := disk.list() // the index has the last word
		used := len(files) > 0
		if err := s.eachResident(context.Background(), func(resident) { used = true }); err != nil {
			return nil, err
		} else if used {
			return nil, fmt.Errorf("%s keeps its blocks on its own disk; leave out --blocks, or give a new server a new folder", dir)
		} else if s.options.ReadOnly {
			return disk, nil // there is no block to look for
		}
	}
	p := &packs{store: s, bucket: bucket, deed: d, unsettled: map[uint64]int{}, readers: make(chan struct{}, maxReads)}
	if err := p.claim(context.Background(), dir); err != nil {
		return nil, err
	}
	p.judge = unreadable.NewJudge(examinedPacks{p}, bucket.Policy())
	if !s.options.ReadOnly {
		_ = os.Remove(disk.dir) // it is empty, or already gone
	}
	return p, nil
}

// readDeed returns a new one, not yet stored, if there is none.
func (s *Store) readDeed() (deed, error) {
	note, err := s.Note(deedNote)
	if err != nil {
		return deed{}, fmt.Errorf("the index can't say where the blocks are; restore the folder from a backup: %w", err)
	} else if note == nil {
		return deed{Format: ownerFormat, Store: rand.Text()}, nil
	}
	return parseDeed(note)
}

func parseDeed(note []byte) (d deed, _ error) {
	if json.Unmarshal(note, &d) != nil || d.Format != ownerFormat {
		return deed{}, fmt.Errorf("the index's record of its bucket is not in format %d; use a newer css", ownerFormat)
	}
	return d, nil
}

func (p *packs) saveDeed() error {
	note, err := json.Marshal(p.deed)
	if err != nil {
		return err
	}
	return asFull(p.store.PutNote(deedNote, note))
}

// readMarker returns the zero value if there is none, or it can't be made sense of.
func (p *packs) readMarker(ctx context.Context, read readAt) (marker, error) {
	b := make([]byte, maxMarker)
	n, err := read(ctx, markerName, 0, b)
	if unreadable.IsSymptom(err) {
		return marker{}, outage(fmt.Errorf("%w; if the store is up and has lost this one object, %s", err, adoptHint))
	}
	if err != nil {
		return marker{}, outage(err)
	}
	return parseMarker(b[:n]), nil
}

func parseMarker(b []byte) (m marker) {
	if json.Unmarshal(b, &m) != nil {
		return marker{}
	}
	return m
}

// confirm returns an outage unless the bucket is this run's right now.
func (p *packs) confirm(ctx context.Context) error {
	return p.confirmWith(ctx, p.bucket.ReadAt)
}

func (p *packs) confirmWith(ctx context.Context, read readAt) error {
	switch m, err := p.readMarker(ctx, read); {
	case err != nil:
		return err
	case m.Store == "":
		return outage(p.unmarked())
	case m.Store != p.marker.Store || m.Run != p.marker.Run:
		return outage(fmt.Errorf("%s has been taken over by the server at %q; stop one of the two", p.bucket, m.Owner))
	}
	return nil
}

func (p *packs) unmarked() error {
	return fmt.Errorf("%s has no readable %s; check the endpoint or, if the bucket has really lost it, %s", p.bucket, markerName, adoptHint)
}

// claim makes sure that the bucket is this store's and, unless it only reads, begins a run.
func (p *packs) claim(ctx context.Context, dir string) (err error) {
	p.marker, err = p.readMarker(ctx, p.bucket.ReadAt)
	// A marker that has rotted can be replaced like one that is gone, but only where this
	// store has had its own: anywhere else it may be another server's.
	mayReplace := p.store.options.Adopt && p.deed.Marked && p.deed.Location == p.bucket.String()
	if unreadable.IsSymptom(err) && mayReplace {
		err = nil
	}
	if err != nil {
		return err
	}
	// Another run's pack is no sign of a newer folder: a server that was taken over leaves some.
	newest, ahead := p.deed.Packs, false
	err = p.eachPack(ctx, (p.deed.Packs+1)<<runBits-1, func(number, _ uint64) {
		newest, ahead = max(newest, number>>runBits), ahead || number%(1<<runBits) == uint64(p.marker.Run)
	})
	switch m, d := p.marker, p.deed; {
	case err != nil:
		return err
	case m.Format > ownerFormat:
		return fmt.Errorf("%s is in format %d, and this css knows format %d; use a newer one", p.bucket, m.Format, ownerFormat)
	case m.Store != "" && m.Store != d.Store:
		return fmt.Errorf("%s belongs to the server at %q; give each server a prefix of its own", p.bucket, m.Owner)
	case !d.Marked && newest > 0:
		return fmt.Errorf("%s already holds a server's blocks; restore that server's folder, or choose another prefix", p.bucket)
	case !d.Marked || p.store.options.Adopt:
	case m.Store == "":
		return outage(p.unmarked())
	case m.Run != d.Run && m.Run != d.LastRun || ahead:
		return fmt.Errorf("%s is an older copy of the folder at %q, which has used %s since; use that one or, if it is lost for good, %s", dir, m.Owner, p.bucket, adoptHint)
	}
	if p.store.options.ReadOnly {
		return nil
	}
	p.deed.Packs = newest
	return p.beginRun(ctx, dir)
}

func (p *packs) beginRun(ctx context.Context, dir string) error {
	host, _ := os.Hostname() // both only help a person to find the owner
	dir, _ = filepath.Abs(dir)
	next := marker{ownerFormat, p.deed.Store, p.marker.Run, host + ":" + dir}
	for random := make([]byte, 4); next.Run == p.marker.Run; {
		_, _ = rand.Read(random) // never fails
		next.Run = binary.LittleEndian.Uint32(random) % (1 << runBits)
	}
	encoded, err := json.Marshal(next)
	if err != nil {
		return err
	}
	p.deed.Location, p.deed.Run, p.deed.LastRun = p.bucket.String(), next.Run, p.marker.Run
	if err := p.saveDeed(); errors.Is(err, boltdb.ErrCorrupt) && p.deed.Marked && !p.store.options.Adopt {
		return nil // an index that takes no writes begins and deletes no pack, and reads can go on
	} else if err != nil {
		return err
	}
	// A server whose bucket is full must still audit and collect, so it continues the last run.
	switch err := asFull(p.bucket.Put(ctx, markerName, append(encoded, '\n'))); {
	case err == nil:
		p.marker = next
	case !errors.Is(err, ErrFull) || p.marker.Store == "":
		return outage(err)
	}
	p.deed.Marked, p.deed.Run, p.deed.LastRun = true, p.marker.Run, p.marker.Run
	return p.saveDeed()
}
