package bls

import (
	"errors"
	"fmt"
	"slices"

	curve "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fp"

	"github.com/holdfast-pdp/holdfast/internal/ctg1"
	"github.com/holdfast-pdp/holdfast/internal/digest"
)

// MaxBlockSize is the length of the largest block: 1 MiB and room for a header.
const MaxBlockSize = 1<<20 + 64

// pointSize is that of an uncompressed point, which decodes without a square root.
const pointSize = curve.SizeOfG1AffineUncompressed

// An ID names a block by the BLAKE3 hash of its bytes.
type ID = [32]byte

// A Block is a byte string with its id. Only NewBlock makes one, so no id can
// be tagged with two contents.
type Block struct {
	id   ID
	data []byte
}

// NewBlock hashes data, which must not change while the Block is in use.
func NewBlock(data []byte) Block { return Block{digest.Block.Sum(data), data} }

// ID returns the block's id.
func (b Block) ID() ID { return b.id }

// Bytes returns the block's bytes.
func (b Block) Bytes() []byte { return b.data }

func (b Block) checkSize() error {
	if len(b.data) == 0 || len(b.data) > MaxBlockSize {
		return fmt.Errorf("a block has 1 to %d bytes, not %d", MaxBlockSize, len(b.data))
	}
	return nil
}

// A Tag lets its holder prove possession of one block. It is the point σ, uncompressed,
// and the two square roots (48 bytes each, big-endian) that hashing the block's id
// to the curve takes, which spare [PublicKey.CheckTags] most of its work.
type Tag [pointSize + 2*fp.Bytes]byte

func newTag(sigma curve.G1Affine, r roots) Tag {
	point, first, second := sigma.RawBytes(), r[0].Bytes(), r[1].Bytes()
	return Tag(slices.Concat(point[:], first[:], second[:]))
}

func (t *Tag) parse() (sigma curve.G1Affine, r roots, err error) {
	sigma, err = parsePoint(t[:])
	return sigma, r, errors.Join(err, r[0].SetBytesCanonical(t[pointSize:][:fp.Bytes]), r[1].SetBytesCanonical(t[pointSize+fp.Bytes:]))
}

// CheckEncoding returns an error unless t is a point of the curve and two field elements. Only
// [PublicKey.CheckTags], which needs the block, says whether it is true.
func (t Tag) CheckEncoding() error {
	_, _, err := t.parse()
	return err
}

// Tags returns the tag of each block. It works on eight at a time, so fewer take nearly as
// long. Its running time does not depend on k.
func (k *SecretKey) Tags(blocks ...Block) ([]Tag, error) {
	tags := make([]Tag, 0, len(blocks))
	for lanes := range slices.Chunk(blocks, ctg1.Lanes) {
		var values [ctg1.Lanes]ctg1.Scalar
		ids := make([][]byte, len(lanes))
		for i := range lanes {
			if err := lanes[i].checkSize(); err != nil {
				return nil, err
			}
			// x·f(α) as a plain integer: the raw sectors lack the factor R that the weights have.
			values[i], ids[i] = ctg1.Scalar(k.weights().innerProduct(lanes[i].data)), lanes[i].id[:]
		}
		mapped, found := mapToCurve(tagDST, ids...)
		hashes := ctg1.FromPublic(mapped...)
		hashes.ClearCofactor()
		sum, bound := k.x.Mul(&hashes), ctg1.MulBase(&values)
		sum.Add(&bound)
		for i, sigma := range new(sum.Affine())[:len(lanes)] {
			tags = append(tags, newTag(sigma, found[i]))
		}
	}
	return tags, nil
}

// parsePoint decodes an uncompressed point of the curve, which may be outside G1.
func parsePoint(b []byte) (p curve.G1Affine, err error) {
	if p.X.SetBytesCanonical(b[:fp.Bytes]) != nil || p.Y.SetBytesCanonical(b[fp.Bytes:pointSize]) != nil ||
		p.IsInfinity() || !p.IsOnCurve() {
		return p, errors.New("not a point of the curve")
	}
	return p, nil
}
