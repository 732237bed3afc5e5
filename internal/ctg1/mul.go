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

// Scalars are cut into signed digits of five bits, from −16 to 15. A negative digit
// costs only a sign, so a table of 16 multiples does the work of 32.
const (
	windowBits = 5
	fullDigits = 52 // for 255 bits and a carry
	halfDigits = 26 // for 128 bits and a carry
)

func recode(k *Scalar, digits []int8) {
	var carry uint64
	for i := range digits {
		limb, shift := i*windowBits/64, i*windowBits%64
		window := k[limb] >> shift
		if limb+1 < len(k) {
			window |= k[limb+1] << (64 - shift)
		}
		window = window&(1<<windowBits-1) + carry
		carry = (window + 1<<(windowBits-1)) >> windowBits
		digits[i] = int8(window - carry<<windowBits)
	}
}

// A table holds the multiples 1 to 16 of a point.
type table [1 << (windowBits - 1)]Point

func (t *table) fill(p *Point) {
	t[0] = *p
	for i := 1; i < len(t); i++ {
		if i%2 == 1 {
			t[i] = t[i/2]
			t[i].double()
		} else {
			t[i] = t[i-1]
			t[i].Add(p)
		}
	}
}

// lookup returns digit times the table's point. It reads every entry.
func (t *table) lookup(digit int8) (p Point) {
	negative := uint64(int64(digit) >> 63)
	size := uint64(digit) ^ negative - negative
	is := func(n int) uint64 { return -((size ^ uint64(n) - 1) >> 63) }
	orMasked(&p.y, &one, is(0))
	for i := range t {
		mask := is(i + 1)
		orMasked(&p.x, &t[i].x, mask)
		orMasked(&p.y, &t[i].y, mask)
		orMasked(&p.z, &t[i].z, mask)
	}
	var minus fp.Element
	sub(&minus, &minus, &p.y)
	p.y.Select(int(negative), &p.y, &minus)
	return p
}

var baseTables = sync.OnceValue(func() *[fullDigits]table {
	g1, _, _, _ := curve.Generators()
	p, tables := fromPublic(&g1), new([fullDigits]table)
	for i := range tables {
		tables[i].fill(&p)
		p = tables[i][len(table{})-1]
		p.double()
	}
	return tables
})

// MulBase returns k·g₁.
func MulBase(k *Scalar) Point {
	var digits [fullDigits]int8
	recode(k, digits[:])
	tables, sum := baseTables(), identity()
	for i, digit := range digits {
		term := tables[i].lookup(digit)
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
type Multiplier struct{ low, high [halfDigits]int8 }

// NewMultiplier divides k by λ, one bit at a time.
func NewMultiplier(k *Scalar) *Multiplier {
	var quotient Scalar
	var r0, r1 uint64
	for i := 255; i >= 0; i-- {
		r2 := r1 >> 63
		r1, r0 = r1<<1|r0>>63, r0<<1|k[i/64]>>(i%64)&1
		d0, b := bits.Sub64(r0, lambda[0], 0)
		d1, b := bits.Sub64(r1, lambda[1], b)
		_, b = bits.Sub64(r2, 0, b)
		r0, r1 = d0^-b&(d0^r0), d1^-b&(d1^r1)
		quotient[i/64] |= (1 - b) << (i % 64)
	}
	m := new(Multiplier)
	recode(&Scalar{r0, r1}, m.low[:])
	recode(&quotient, m.high[:])
	return m
}

// Mul returns the multiple of q, which must be in G1 and is no secret.
func (m *Multiplier) Mul(q *curve.G1Jac) Point {
	var multiples table
	p, sum := fromPublic(q), identity()
	multiples.fill(&p)
	for i := halfDigits - 1; i >= 0; i-- {
		for j := 0; j < windowBits && i < halfDigits-1; j++ {
			sum.double()
		}
		term := multiples.lookup(m.low[i])
		sum.Add(&term)
		term = multiples.lookup(m.high[i])
		term.x.Mul(&term.x, &beta)
		sum.Add(&term)
	}
	return sum
}
