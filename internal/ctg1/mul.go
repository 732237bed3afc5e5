package ctg1

import (
	"math/big"
	"math/bits"
	"sync"

	curve "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fp"
)

// A Scalar is an integer below the group order, least significant limb first.
type Scalar [4]uint64

// A table holds the multiples 0 to 15 of a point.
type table [16]Point

func (t *table) fill(p *Point) {
	t[0], t[1] = identity(), *p
	for i := 2; i < len(t); i += 2 {
		t[i] = t[i/2]
		t[i].double()
		t[i+1] = t[i]
		t[i+1].Add(p)
	}
}

// lookup returns the entry for the given 4-bit window of k. It reads every entry.
func (t *table) lookup(k *Scalar, window int) (p Point) {
	digit := k[window/16] >> (window % 16 * 4) & 15
	for i := range t {
		mask := -((digit ^ uint64(i) - 1) >> 63)
		orMasked(&p.x, &t[i].x, mask)
		orMasked(&p.y, &t[i].y, mask)
		orMasked(&p.z, &t[i].z, mask)
	}
	return p
}

var baseTables = sync.OnceValue(func() *[64]table {
	g1, _, _, _ := curve.Generators()
	p, tables := fromPublic(&g1), new([64]table)
	for i := range tables {
		tables[i].fill(&p)
		p = tables[i][8]
		p.double()
	}
	return tables
})

// MulBase returns k·g₁.
func MulBase(k *Scalar) Point {
	tables, sum := baseTables(), identity()
	for window := range tables {
		term := tables[window].lookup(k, window)
		sum.Add(&term)
	}
	return sum
}

// On G1, multiplying a point by λ = z²−1 (z is the curve's seed) is the same as
// multiplying its x by β, a cube root of one. The group order is λ²+λ+1.
var (
	lambda = [2]uint64{0x00000000ffffffff, 0xac45a4010001a402}
	beta   = func() (b fp.Element) {
		_, _, g1, _ := curve.Generators()
		l := new(big.Int).SetUint64(lambda[1])
		l.Lsh(l, 64).Add(l, new(big.Int).SetUint64(lambda[0]))
		var image curve.G1Affine
		b.Div(&image.ScalarMultiplication(&g1, l).X, &g1.X)
		return b
	}()
)

// A Multiplier is a scalar written as low + high·λ with two 128-bit halves,
// which halves the doublings (Gallant, Lambert and Vanstone 2001).
type Multiplier struct{ low, high Scalar }

// NewMultiplier divides k by λ, one bit at a time.
func NewMultiplier(k *Scalar) *Multiplier {
	var m Multiplier
	var r0, r1 uint64
	for i := 255; i >= 0; i-- {
		r2 := r1 >> 63
		r1, r0 = r1<<1|r0>>63, r0<<1|k[i/64]>>(i%64)&1
		d0, b := bits.Sub64(r0, lambda[0], 0)
		d1, b := bits.Sub64(r1, lambda[1], b)
		_, b = bits.Sub64(r2, 0, b)
		r0, r1 = d0^-b&(d0^r0), d1^-b&(d1^r1)
		m.high[i/64] |= (1 - b) << (i % 64)
	}
	m.low = Scalar{r0, r1}
	return &m
}

// Mul returns the multiple of q, which must be in G1 and is no secret.
func (m *Multiplier) Mul(q *curve.G1Jac) Point {
	var multiples table
	p, sum := fromPublic(q), identity()
	multiples.fill(&p)
	for window := 31; window >= 0; window-- {
		for range 4 {
			sum.double()
		}
		term := multiples.lookup(&m.low, window)
		sum.Add(&term)
		term = multiples.lookup(&m.high, window)
		term.x.Mul(&term.x, &beta)
		sum.Add(&term)
	}
	return sum
}
