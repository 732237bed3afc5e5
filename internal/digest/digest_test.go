package digest

import (
	"io"
	"testing"

	"github.com/zeebo/blake3"
)

func TestSumIsDeriveKey(t *testing.T) {
	for _, n := range []int{0, 1, 1024, 1025, 100_000, 3} { // a pooled hasher must forget
		input := make([]byte, n)
		var want, streamed Hash
		blake3.DeriveKey("holdfast v1 block id", input, want[:])
		if Block.Sum(input) != want {
			t.Errorf("Sum of %d bytes differs from DeriveKey", n)
		}
		if _, err := io.ReadFull(Block.Stream(input), streamed[:]); err != nil || streamed != want {
			t.Errorf("Stream of %d bytes differs from DeriveKey: %v", n, err)
		}
	}
}

func TestDomainsAreApart(t *testing.T) {
	if TreeLeaf.Sum(nil) == TreePair.Sum(nil) || HuffmanLeaf.Sum(nil) == HuffmanPair.Sum(nil) {
		t.Error("leaves hash like inner nodes")
	}
	defer func() {
		if recover() == nil {
			t.Error("a context was accepted twice")
		}
	}()
	newDomain("head")
}
