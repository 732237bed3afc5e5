// Package vectors finds the public test vectors, which are not part of this
// repository.
package vectors

import (
	"os"
	"path/filepath"
	"testing"
)

// Read returns the files that match pattern in the folder named by
// HOLDFAST_VECTORS. It skips the test if the variable is not set, and fails it
// if nothing matches.
func Read(t *testing.T, pattern string) [][]byte {
	t.Helper()
	dir := os.Getenv("HOLDFAST_VECTORS")
	if dir == "" {
		t.Skip("HOLDFAST_VECTORS is not set")
	}
	paths, err := filepath.Glob(filepath.Join(dir, pattern))
	if err != nil || len(paths) == 0 {
		t.Fatalf("no %s in HOLDFAST_VECTORS=%s (%v)", pattern, dir, err)
	}
	files := make([][]byte, len(paths))
	for i, path := range paths {
		if files[i], err = os.ReadFile(path); err != nil {
			t.Fatal(err)
		}
	}
	return files
}
