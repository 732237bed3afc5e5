package volume

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

const (
	// MaxShards bounds the nodes of a volume.
	MaxShards = 32
	// PieceHeaderSize is that of a block's header, the piece's index, and the padding's length.
	PieceHeaderSize = BlockHeaderSize + 2
)

// Shards says how each block of a large file is cut: into Data pieces and Parity more, one
// for each node. The zero value is a volume on one server.
type Shards struct {
	Data   int `json:"data"`
	Parity int `json:"parity"`
}

// ParseShards reads the form "3+2".
func ParseShards(text string) (s Shards, _ error) {
	data, parity, _ := strings.Cut(text, "+")
	var errData, errParity error
	s.Data, errData = strconv.Atoi(strings.TrimSpace(data))
	s.Parity, errParity = strconv.Atoi(strings.TrimSpace(parity))
	if errData != nil || errParity != nil || !s.Spread() {
		return s, errors.New("write the numbers of data and of parity pieces, as in 3+2")
	}
	return s, s.Check()
}

// Check returns an error if s is out of range.
func (s Shards) Check() error {
	if s.Spread() && (s.Data < 1 || s.Parity < 1 || s.Data > MaxShards-s.Parity) {
		return fmt.Errorf("shards are at least 1+1, and at most %d in all, not %v", MaxShards, s)
	}
	return nil
}

func (s Shards) String() string { return fmt.Sprint(s.Data, "+", s.Parity) }

// Spread reports whether the volume is on a cluster.
func (s Shards) Spread() bool { return s != Shards{} }

// Total returns the number of servers that hold the volume.
func (s Shards) Total() int { return max(1, s.Data+s.Parity) }

// ToRead returns how many of them it takes to read a block.
func (s Shards) ToRead() int { return max(1, s.Data) }

// ToWrite returns how many must have synced a version before it is acknowledged.
func (s Shards) ToWrite() int { return s.ToRead() + s.Parity/2 }

// Pieces are the ids of what a block is stored as: none for a hole, one on a single server,
// and on a cluster one for each node. As a string they compare with ==.
type Pieces string

const idSize = len(bls.ID{})

// PiecesOf joins ids.
func PiecesOf(ids ...bls.ID) Pieces {
	b := make([]byte, 0, len(ids)*idSize)
	for _, id := range ids {
		b = append(b, id[:]...)
	}
	return Pieces(b)
}

// Len returns the number of ids.
func (p Pieces) Len() int { return len(p) / idSize }

// At returns one id, or a zero one, which no block has, if i is out of range.
func (p Pieces) At(i int) (id bls.ID) {
	if 0 <= i && i < p.Len() {
		copy(id[:], p[i*idSize:])
	}
	return id
}

func (p Pieces) hasZero() bool {
	for i := range p.Len() {
		if p.At(i) == (bls.ID{}) {
			return true
		}
	}
	return false
}
