package s3test

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/holdfast-pdp/holdfast/internal/s3"
)

// realFiles is the variable with the folder in which a real MinIO or SeaweedFS keeps its files.
const realFiles = "HOLDFAST_TEST_S3_FILES"

// ShardSize is how much of an object MinIO guards with one checksum.
const ShardSize = 1 << 20

// A rot makes a Fake treat an object as MinIO does one whose files have rotted.
type rot struct {
	// A body breaks off where it reaches one of these shards, after headers that promise all of
	// it. SeaweedFS does the same to a small object, and sends a large one with the wrong bytes.
	shards []int64
	// With bad metadata the object is left out of lists, and can be replaced. Any other request gets 500.
	metadata bool
}

func (r rot) reader(object []byte) io.ReadSeeker {
	return io.NewSectionReader(rottenObject{bytes.NewReader(object), r.shards}, 0, int64(len(object)))
}

type rottenObject struct {
	content io.ReaderAt
	shards  []int64
}

func (o rottenObject) ReadAt(b []byte, offset int64) (int, error) {
	for shard := offset / ShardSize; shard*ShardSize < offset+int64(len(b)); shard++ {
		if slices.Contains(o.shards, shard) {
			n, _ := o.content.ReadAt(b[:max(0, shard*ShardSize-offset)], offset) // it fails anyway
			return n, errors.New("the shard fails its checksum")
		}
	}
	return o.content.ReadAt(b, offset)
}

func (f *Fake) addRot(key string, more rot) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.rot == nil {
		f.rot = map[string]rot{}
	}
	old := f.rot[key]
	f.rot[key] = rot{append(old.shards, more.shards...), old.metadata || more.metadata}
}

// RotData flips a byte of an object in the store's own files, behind the store's back.
func (f *Front) RotData(t testing.TB, name string, offset int64) {
	t.Helper()
	if fake, ok := f.store.(*Fake); ok {
		fake.addRot(f.Prefix+"/"+name, rot{shards: []int64{offset / ShardSize}})
		return
	}
	path, at := f.findInFiles(t, name, offset)
	flip(t, path, at)
}

// RotMetadata flips a byte of what the store's own files say about an object.
func (f *Front) RotMetadata(t testing.TB, name string) {
	t.Helper()
	if fake, ok := f.store.(*Fake); ok {
		fake.addRot(f.Prefix+"/"+name, rot{metadata: true})
		return
	}
	path, at := f.findInFiles(t, name, 0)
	if filepath.Ext(path) == ".dat" {
		flip(t, path, at-6) // SeaweedFS has the size of the record here, and then that of the data
		return
	}
	flip(t, filepath.Join(os.Getenv(realFiles), BucketName, f.Prefix, name, "xl.meta"), 60)
}

// findInFiles returns where a real store keeps a byte of an object, by the bytes from there on.
func (f *Front) findInFiles(t testing.TB, name string, offset int64) (path string, at int64) {
	t.Helper()
	if os.Getenv(realFiles) == "" {
		t.Skipf("%s does not say where this store keeps its files", realFiles)
	}
	bucket, err := s3.New(f.Config(f.Direct))
	if err != nil {
		t.Fatal(err)
	}
	pattern := make([]byte, 64)
	if n, err := bucket.ReadAt(t.Context(), name, offset, pattern); n < len(pattern) {
		t.Fatalf("%s has only %d bytes at %d: %v", name, n, offset, err)
	}
	err = filepath.WalkDir(os.Getenv(realFiles), func(file string, entry fs.DirEntry, err error) error {
		if err != nil || !slices.Contains([]string{".dat", ".meta", ".1"}, filepath.Ext(entry.Name())) {
			return nil //nolint:nilerr // the store deletes files of its own meanwhile
		}
		content, _ := os.ReadFile(file) //nolint:gosec // the store's own; likewise
		if i := bytes.LastIndex(content, pattern); i >= 0 {
			path = file
			at = int64(i)
		}
		return nil
	})
	if err != nil || path == "" {
		t.Fatalf("byte %d of %s is in none of the store's files: %v", offset, name, err)
	}
	return path, at
}

func flip(t testing.TB, path string, at int64) {
	t.Helper()
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	b := make([]byte, 1)
	if _, err := file.ReadAt(b, at); err != nil {
		t.Fatal(err)
	}
	b[0] ^= 1
	if _, err := file.WriteAt(b, at); err != nil {
		t.Fatal(err)
	}
}
