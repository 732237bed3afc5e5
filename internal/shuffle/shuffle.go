// Package shuffle puts the numbers below n in an order that a key decides, with no table.
package shuffle

import (
	"encoding/binary"
	"math/bits"

	"github.com/holdfast-pdp/holdfast/internal/digest"
)

// rounds is as in NIST's FF1, since the halves may be only a few bits wide.
const rounds = 10

// An Order is a Feistel network over the next even number of bits. A result that is too
// large goes through it again, which keeps it a permutation of the numbers below n.
type Order struct {
	key  [32]byte
	n    uint64
	half int
}

// New returns the order of the numbers below n.
func New(key [32]byte, n uint64) Order { return Order{key, n, max(4, (bits.Len64(n)+1)/2)} }

func (o Order) mix(round int, half uint64) uint64 {
	sum := digest.WalkOrder.Sum(binary.LittleEndian.AppendUint64(append(o.key[:], byte(round)), half))
	return binary.LittleEndian.Uint64(sum[:]) & (1<<o.half - 1)
}

// At returns the number that comes at a turn, which must be below n.
func (o Order) At(turn uint64) uint64 {
	for {
		left, right := turn>>o.half, turn&(1<<o.half-1)
		for round := range rounds {
			left, right = right, left^o.mix(round, right)
		}
		if turn = left<<o.half | right; turn < o.n {
			return turn
		}
	}
}

// TurnOf undoes At.
func (o Order) TurnOf(number uint64) uint64 {
	for {
		left, right := number>>o.half, number&(1<<o.half-1)
		for round := rounds - 1; round >= 0; round-- {
			left, right = right^o.mix(round, left), left
		}
		if number = left<<o.half | right; number < o.n {
			return number
		}
	}
}
