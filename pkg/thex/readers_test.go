package thex

import (
	"bytes"
	"strings"
	"testing"

	"github.com/holdfast-pdp/holdfast/internal/memfile"
)

func TestAnyLawfulReader(t *testing.T) {
	data := memfile.Random(0, 700_000)
	tree, store := build(data, Tiger, SegmentSize, 0)
	want := Range{Offset: 690_001, Length: 9_999}
	var proof, message bytes.Buffer
	must(0, tree.Prove(t.Context(), &proof, &memfile.EarlyEnd{File: memfile.File{Bytes: data}}, want))
	must(0, tree.WriteDIME(&message, 0))

	opened, err := Open(&memfile.EarlyEnd{File: *store}, tree.d, tree.root)
	if err != nil || !sameTree(opened, tree) {
		t.Errorf("a store that ends early: %v", err)
	}
	for name, wrap := range memfile.Readers {
		if root, _, err := Root(t.Context(), wrap(bytes.NewReader(data)), Tiger, SegmentSize); err != nil || !bytes.Equal(root, tree.root) {
			t.Errorf("%s: the root: %v", name, err)
		}
		if err := CheckProof(t.Context(), wrap(bytes.NewReader(proof.Bytes())), Tiger, tree.root, want, wrap(bytes.NewReader(data[want.Offset:]))); err != nil {
			t.Errorf("%s: a proof: %v", name, err)
		}
		if _, err := ReadDIME(wrap(bytes.NewReader(message.Bytes())), new(memfile.File), tree.root); err != nil {
			t.Errorf("%s: a message: %v", name, err)
		}
		if _, err := ReadRows(wrap(strings.NewReader(written(tree.WriteRows))), new(memfile.File), tree.d, tree.root); err != nil {
			t.Errorf("%s: rows: %v", name, err)
		}
		if _, err := ReadTTHL(wrap(strings.NewReader(written(tree.WriteTTHL))), new(memfile.File), tree.d.Size, tree.root); err != nil {
			t.Errorf("%s: one row: %v", name, err)
		}
		if _, err := ReadXML(wrap(strings.NewReader(description))); err != nil {
			t.Errorf("%s: a description: %v", name, err)
		}
	}
}
