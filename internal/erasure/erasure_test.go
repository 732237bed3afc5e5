package erasure

import (
	"bytes"
	"errors"
	"fmt"
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/holdfast-pdp/holdfast/internal/property"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

func TestAnyNPiecesGiveTheBlockBack(t *testing.T) {
	for _, shards := range []volume.Shards{{Data: 1, Parity: 1}, {Data: 3, Parity: 2}, {Data: 4, Parity: 4}} {
		code := New(shards)
		for _, size := range []int{4, 5, 6, 7, 1000, 1001} {
			stored := make([]byte, size)
			_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(stored)
			pieces := code.Cut(stored)
			for present := range uint(1) << shards.Total() {
				some := slices.Clone(pieces)
				for i := range some {
					if present>>i&1 == 0 {
						some[i] = nil
					}
				}
				got, err := code.Join(some)
				if enough := bits.OnesCount(present) >= shards.Data; enough != (err == nil) || enough && !bytes.Equal(got, stored) {
					t.Fatalf("%v, %d bytes, the pieces %b: %v", shards, size, present, err)
				}
			}
		}
	}
}

// Stored pieces depend on the library's matrix. The parity here is by the Lagrange
// polynomial through the data at 0, 1 and 2, taken at 3 and 4 in GF(2⁸) modulo 0x11d.
func TestThePiecesOfABlockNeverChange(t *testing.T) {
	got := fmt.Sprintf("%x", New(volume.Shards{Data: 3, Parity: 2}).Cut([]byte("\x01\x07\x00held")))
	if want := "[0207000002010700 020700010268656c 0207000202640000 02070003020d626c 02070004022d2247]"; got != want {
		t.Fatalf("got %s, want %s", got, want)
	}
}

func TestGatherAsksOnlyForWhatIsLacking(t *testing.T) {
	code, stored := New(volume.Shards{Data: 2, Parity: 3}), []byte("\x00\x01\x00content")
	pieces := code.Cut(stored)
	var ids []bls.ID
	for _, piece := range pieces {
		ids = append(ids, bls.NewBlock(piece).ID())
	}
	pieces[0] = pieces[1] // a true piece in another's place is false
	want, asked := NewWant(volume.PiecesOf(ids...), 5), make([]bool, 5)
	Gather([]*Want{want}, 2, []int{0, 3, 1, 4}, func(holder int, wants []*Want) {
		asked[holder] = true
		wants[0].Offer(holder, pieces[holder])
	})
	if got, err := want.Block(code); !bytes.Equal(got, stored) || !slices.Equal(asked, []bool{true, true, false, true, false}) {
		t.Fatalf("got %q and %v, from %v", got, err, asked)
	}
}

// A tenant can sign the ids of any pieces, and a node must survive joining them.
func FuzzJoin(f *testing.F) {
	code := New(volume.Shards{Data: 2, Parity: 1})
	pieces := code.Cut([]byte("\x00\x01\x00 a block!"))
	property.Add(f, pieces[0], pieces[2])
	f.Fuzz(func(t *testing.T, first, parity []byte) {
		stored, err := code.Join([][]byte{first, nil, parity})
		var piece []byte
		if err == nil {
			piece = code.Cut(stored)[1]
		}
		if err != nil && !errors.Is(err, ErrUneven) || len(piece) > len(parity) {
			t.Errorf("got %x, %v", piece, err)
		}
	})
}
