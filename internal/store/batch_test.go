package store

import (
	"bytes"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/holdfast-pdp/holdfast/internal/boltdb"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

func TestABatchLosesOnlyWhatIsDamaged(t *testing.T) {
	const corrupt, gone = 3, 40
	f := setUp(t)
	f.tenant.Large("file", 64)
	written := f.write("file")
	if runs := len(runsOf([]location{written[gone].at, written[gone+1].at})) - 1; runs != 1 {
		t.Fatalf("two blocks are read in %d runs, so this tests nothing", runs)
	}
	must(0, f.commit(written))
	ids := f.tenant.IDs["file"]
	must(0, f.store.index.Update(func(tx *bbolt.Tx) error {
		blocks := f.bucket(tx, blocksBucket)
		must(0, blocks.Put(ids[corrupt][:], []byte("no checksum")))
		moved := written[gone].blockRecord
		moved.at.number += 1000
		return boltdb.Put(blocks, ids[gone][:], moved.encode())
	}))

	got := make([][]byte, len(ids))
	must(0, f.Blocks(t.Context(), ids, func(i int, data []byte, _ bls.Tag) { got[i] = bytes.Clone(data) }))
	for i, id := range ids {
		want := f.tenant.Blocks[id]
		if i == corrupt || i == gone {
			want = nil
		}
		if !bytes.Equal(got[i], want) {
			t.Errorf("block %d has %d bytes, and should have %d", i, len(got[i]), len(want))
		}
	}
}
