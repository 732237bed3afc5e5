package filetree

import (
	"testing"

	"github.com/holdfast-pdp/holdfast/internal/memfile"
)

func TestAFileThatEndsWithItsLastBytes(t *testing.T) {
	f := new(memfile.EarlyEnd)
	build(f, 500)
	if leaves, err := leavesOf(must(Open(f))); err != nil || len(leaves) != 500 {
		t.Errorf("got %d leaves and %v", len(leaves), err)
	}
}
