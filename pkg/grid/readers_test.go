package grid

import (
	"testing"

	"github.com/holdfast-pdp/holdfast/internal/memfile"
)

func TestAStoreThatEndsWithItsLastBytes(t *testing.T) {
	p := params(27, true)
	built, store := build(p, memfile.Random(0, 27))
	g, err := Open(&memfile.EarlyEnd{File: *store}, p, built.Master())
	if err != nil {
		t.Fatal(err)
	}
	if err := g.Check(); err != nil {
		t.Error(err)
	}
}
