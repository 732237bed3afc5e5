// Package erasure cuts a stored block into pieces, any n of which give it back.
//
// A piece is the encoding 2, the block's key epoch in two bytes, its own index, the number
// of zeros that pad the block to a multiple of n, and one shard. The code is systematic
// Reed-Solomon over GF(2⁸), with the Vandermonde matrix of klauspost/reedsolomon.
package erasure

import (
	"errors"
	"fmt"
	"slices"

	"github.com/klauspost/reedsolomon"

	"github.com/holdfast-pdp/holdfast/internal/volume"
)

const (
	encodingPiece = 2
	header        = volume.PieceHeaderSize
	paddingAt     = header - 1
)

// ErrUneven means that pieces with the right ids were not cut from one block. That is the
// fault of whoever signed those ids.
var ErrUneven = errors.New("the pieces of a block do not fit together")

// A Code is safe for concurrent use.
type Code struct {
	volume.Shards
	rs reedsolomon.Encoder
}

// New returns the code for shards that have been checked, and are spread.
func New(shards volume.Shards) *Code {
	// Callers work on many blocks at once.
	rs, _ := reedsolomon.New(shards.Data, shards.Parity, reedsolomon.WithMaxGoroutines(1)) // fails only for shards out of range
	return &Code{shards, rs}
}

// Cut returns all pieces of a stored block.
func (c *Code) Cut(stored []byte) [][]byte {
	size := (len(stored) + c.Data - 1) / c.Data
	pieces, shards := make([][]byte, c.Total()), make([][]byte, c.Total())
	all := make([]byte, len(pieces)*(header+size))
	for i := range pieces {
		pieces[i] = all[i*(header+size):][:header+size]
		copy(pieces[i], []byte{encodingPiece, stored[1], stored[2], byte(i), byte(size*c.Data - len(stored))})
		shards[i] = pieces[i][header:]
		copy(shards[i], stored[min(i*size, len(stored)):])
	}
	_ = c.rs.Encode(shards) // fails only for shards of different sizes
	return pieces
}

// solve returns the header of any piece, and the shards with the required ones filled in.
func (c *Code) solve(pieces [][]byte, required []bool) (head []byte, shards [][]byte, _ error) {
	shards = make([][]byte, c.Total())
	for i, piece := range pieces {
		if len(piece) > header {
			head, shards[i] = piece[:header], piece[header:]
		}
	}
	if err := c.rs.ReconstructSome(shards, required); err != nil {
		return nil, nil, fmt.Errorf("%w: %w", ErrUneven, err)
	}
	return head, shards, nil
}

// Join returns the stored block. pieces has nil for each that is missing. The others must
// have been checked against their ids, because the code notices no corruption.
func (c *Code) Join(pieces [][]byte) ([]byte, error) {
	head, shards, err := c.solve(pieces, append(slices.Repeat([]bool{true}, c.Data), make([]bool, c.Parity)...))
	if err != nil {
		return nil, err
	}
	stored := slices.Concat(shards[:c.Data]...)
	if len(stored) < int(head[paddingAt])+volume.BlockHeaderSize {
		return nil, ErrUneven
	}
	return stored[:len(stored)-int(head[paddingAt])], nil
}
