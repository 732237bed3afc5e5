package bls

import (
	"errors"
	"fmt"

	curve "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fp"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/hash_to_curve"

	"github.com/holdfast-pdp/holdfast/internal/ctg1"
	"github.com/holdfast-pdp/holdfast/internal/digest"
)

// MaxBlockSize is the length of the largest block: 1 MiB and room for a header.
const MaxBlockSize = 1<<20 + 64

const (
	tagDST = "HOLDFAST-V01-TAG-with-BLS12381G1_XMD:SHA-256_SSWU_RO_"
	// pointSize is that of an uncompressed point, which decodes without a square root.
	pointSize = curve.SizeOfG1AffineUncompressed
)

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

// A Tag lets its holder prove possession of one block. It is a point of G1,
// uncompressed.
type Tag [pointSize]byte

// Tag returns the tag of b. Its running time does not depend on k.
func (k *SecretKey) Tag(b Block) (Tag, error) {
	if err := b.checkSize(); err != nil {
		return Tag{}, err
	}
	var value ctg1.Scalar // x·f(α): the factor R of the weights cancels the sectors' lack of it
	withSectors(b.data, func(raw fr.Vector) { value = ctg1.Scalar(innerProduct(raw, k.weights()[:len(raw)])) })

	h := mapToCurve(b.id[:], tagDST)
	tag, bound := k.x.Mul(h.ClearCofactor(&h)), ctg1.MulBase(&value)
	tag.Add(&bound)
	affine := tag.Affine()
	return affine.RawBytes(), nil
}

// mapToCurve is RFC 9380's hash_to_curve without its last step, clearing the
// cofactor. That step is linear, so a verifier takes it once, on a sum.
func mapToCurve(message []byte, dst string) (sum curve.G1Jac) {
	u, err := fp.Hash(message, []byte(dst), 2)
	must(err)
	for i := range u {
		q := curve.MapToCurve1(&u[i])
		hash_to_curve.G1Isogeny(&q.X, &q.Y)
		sum.AddMixed(&q)
	}
	return sum
}

// parsePoint decodes an uncompressed point of the curve, which may be outside G1.
func parsePoint(b []byte) (p curve.G1Affine, err error) {
	if p.X.SetBytesCanonical(b[:fp.Bytes]) != nil || p.Y.SetBytesCanonical(b[fp.Bytes:pointSize]) != nil ||
		p.IsInfinity() || !p.IsOnCurve() {
		return p, errors.New("not a point of the curve")
	}
	return p, nil
}
