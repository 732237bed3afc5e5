// Package challenge is the audit protocol: a verifier that holds only a signed
// head and a public key learns whether a prover holds the volume under that head.
//
// Prover and verifier run the same walk over the volume. From the challenge both
// derive what to look at next; where the walk needs something that only the
// prover has, the prover writes it and the verifier reads and checks it. An
// answer is the sequence of those parts, each after its length in LEB128:
//
//	locations  for up to 256 names, where each is in the catalog or the Huffman tree
//	tree       a multiproof of the catalog or of one large file
//	Huffman    a multiproof of small files
//	content    the stored bytes of one small file, or nothing if it is lost
//	blocks     for a batch of blocks from any files: which are lost, and one
//	           128-byte proof of all the others
//
// The prover chooses nothing but what to admit as lost. Memory on both sides is
// bounded by a batch, whatever the size of the volume.
package challenge

import (
	"crypto/rand"
	"errors"
	"fmt"
	"math"

	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/internal/wire"
)

// Limits of one challenge.
const (
	MaxSamples = 1 << 18
	MaxNames   = 10_000
	// MaxSize bounds the encoding.
	MaxSize = 3 << 20
)

// A Challenge says what to prove. Exactly one of Samples, Full and the pair of
// Blocks and Small is set.
type Challenge struct {
	// Seed must be fresh and unknown to the prover. See [NewSeed].
	Seed [32]byte
	// Names are the files and folders in scope. None means the whole volume.
	Names []string
	// Samples is how many blocks to draw from the scope, and how many small files and entries.
	Samples int
	// Full asks for every block, small file and tree node in scope.
	Full bool
	// Blocks and Small ask for particular ones, by their ascending positions
	// among all blocks and all small files of the volume. Names must be empty.
	Blocks, Small []uint64
	// Piece says which piece of each block the prover holds, if the volume is on a cluster.
	Piece int
}

// NewSeed returns a seed from crypto/rand.
func NewSeed() (seed [32]byte) {
	rand.Read(seed[:])
	return seed
}

// SampleSize returns how many samples it takes to notice, with probability
// confidence, that the share loss of all blocks is damaged.
func SampleSize(confidence, loss float64) (int, error) {
	inRange := func(p float64) bool { return p > 0 && p < 1 }
	if !inRange(confidence) || !inRange(loss) {
		return 0, fmt.Errorf("confidence and loss must lie between 0 and 1, as 0.99 and 0.01 do, not %v and %v; only a full audit is certain",
			confidence, loss)
	}
	n := math.Ceil(math.Log1p(-confidence) / math.Log1p(-loss))
	if n > MaxSamples {
		return 0, fmt.Errorf("a confidence of %v for a loss of %v takes %.3g samples, and the limit is %d; run a full audit instead",
			confidence, loss, n, MaxSamples)
	}
	return max(int(n), 1), nil
}

func (c *Challenge) check() error {
	listed := len(c.Blocks) + len(c.Small)
	modes := 0
	for _, set := range []bool{c.Samples != 0, c.Full, listed > 0} {
		if set {
			modes++
		}
	}
	switch {
	case modes != 1 || listed > 0 && len(c.Names) > 0:
		return errors.New("a challenge asks for a sample, for everything, or for listed positions")
	case c.Samples < 0 || max(c.Samples, listed) > MaxSamples:
		return fmt.Errorf("a challenge has 1 to %d samples", MaxSamples)
	case c.Piece < 0 || c.Piece >= volume.MaxShards:
		return fmt.Errorf("there is no piece %d", c.Piece)
	case len(c.Names) > MaxNames:
		return fmt.Errorf("an audit takes at most %d names, not %d; name their folder instead", MaxNames, len(c.Names))
	case !ascending(c.Blocks) || !ascending(c.Small):
		return errors.New("a challenge's positions must ascend")
	}
	for _, name := range c.Names {
		if err := volume.CheckName(name); err != nil {
			return err
		}
	}
	return nil
}

func ascending(positions []uint64) bool {
	for i := 1; i < len(positions); i++ {
		if positions[i-1] >= positions[i] {
			return false
		}
	}
	return true
}

// MarshalBinary encodes c as 'C', 1, and its fields in order, each list after
// its count.
func (c Challenge) MarshalBinary() ([]byte, error) {
	if err := c.check(); err != nil {
		return nil, err
	}
	b := wire.AppendUint(append([]byte{'C', 1}, c.Seed[:]...), uint64(len(c.Names)))
	for _, name := range c.Names {
		b = wire.AppendBytes(b, name)
	}
	b = wire.AppendBool(wire.AppendUint(b, uint64(c.Samples)), c.Full)
	if b = wire.AppendUint(appendList(appendList(b, c.Blocks), c.Small), uint64(c.Piece)); len(b) > MaxSize {
		return nil, fmt.Errorf("the challenge takes %d bytes, and the limit is %d; give fewer names", len(b), MaxSize)
	}
	return b, nil
}

// UnmarshalBinary decodes what MarshalBinary wrote.
func (c *Challenge) UnmarshalBinary(b []byte) error {
	r := wire.NewReader(b)
	r.Format('C', 1)
	*c = Challenge{Seed: r.Hash()}
	for range r.Count(MaxNames) {
		c.Names = append(c.Names, string(r.Bytes(volume.MaxNameSize)))
	}
	c.Samples, c.Full = r.Count(MaxSamples), r.Bool()
	c.Blocks, c.Small, c.Piece = readList(r, MaxSamples), readList(r, MaxSamples), r.Count(volume.MaxShards)
	if err := r.Close(); err != nil {
		return fmt.Errorf("challenge: %w", err)
	}
	return c.check()
}

func appendList(b []byte, list []uint64) []byte {
	b = wire.AppendUint(b, uint64(len(list)))
	for _, v := range list {
		b = wire.AppendUint(b, v)
	}
	return b
}

func readList(r *wire.Reader, limit int) (list []uint64) {
	for n := r.Count(limit); n > 0 && r.Err() == nil; n-- {
		list = append(list, r.Uint())
	}
	return list
}

// digest is the source of all that the walk draws. It binds the head and the
// scope, so that no answer serves for another.
func (c *Challenge) digest(head digest.Hash) (digest.Hash, error) {
	b, err := c.MarshalBinary()
	return digest.Challenge.Sum(append(head[:], b...)), err
}
