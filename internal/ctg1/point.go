// Package ctg1 multiplies points of the BLS12-381 group G1 by secret scalars,
// with no branch and no memory address that depends on the scalar.
//
// gnark-crypto's own multiplication is faster but leaks its scalar through
// both, and a tagging key is used once per block on a shared host. This
// package keeps gnark-crypto's field multiplication, which is free of branches
// in its assembly versions (amd64 with ADX, and arm64), and builds on it the
// complete formulas of Renes, Costello and Batina (2016, algorithms 7 and 9).
package ctg1

import (
	curve "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fp"
)

// A Point is (x/z, y/z), or the identity if z is zero.
type Point struct{ x, y, z fp.Element }

var one = fp.One()

func identity() Point { return Point{y: one} }

// fromPublic converts a point that is no secret.
func fromPublic(q *curve.G1Jac) Point {
	if q.Z.IsZero() {
		return identity()
	}
	p := Point{y: q.Y}
	p.x.Mul(&q.X, &q.Z)
	p.z.Square(&q.Z).Mul(&p.z, &q.Z)
	return p
}

// Affine converts p. The identity becomes (0, 0), as gnark-crypto expects.
func (p *Point) Affine() (a curve.G1Affine) {
	inverse := invert(&p.z)
	a.X.Mul(&p.x, &inverse)
	a.Y.Mul(&p.y, &inverse)
	return a
}

// Add sets p = p + q.
func (p *Point) Add(q *Point) {
	var xx, yy, zz, xy, yz, xz, s, t fp.Element
	xx.Mul(&p.x, &q.x)
	yy.Mul(&p.y, &q.y)
	zz.Mul(&p.z, &q.z)
	cross(&xy, &p.x, &p.y, &q.x, &q.y, &xx, &yy)
	cross(&yz, &p.y, &p.z, &q.y, &q.z, &yy, &zz)
	cross(&xz, &p.x, &p.z, &q.x, &q.z, &xx, &zz)

	add(&t, &xx, &xx)
	add(&xx, &t, &xx)
	times12(&zz)
	times12(&xz)
	var plus, minus fp.Element
	add(&plus, &yy, &zz)
	sub(&minus, &yy, &zz)

	sub(&p.x, s.Mul(&xy, &minus), t.Mul(&yz, &xz))
	add(&p.y, s.Mul(&plus, &minus), t.Mul(&xx, &xz))
	add(&p.z, s.Mul(&yz, &plus), t.Mul(&xx, &xy))
}

// cross sets z = a1·b2 + a2·b1, given aa = a1·a2 and bb = b1·b2.
func cross(z, a1, b1, a2, b2, aa, bb *fp.Element) {
	var t fp.Element
	add(z, a1, b1)
	add(&t, a2, b2)
	z.Mul(z, &t)
	add(&t, aa, bb)
	sub(z, z, &t)
}

func (p *Point) double() {
	var yy, yy8, zz, xy, yz, plus, minus, t fp.Element
	yy.Square(&p.y)
	zz.Square(&p.z)
	xy.Mul(&p.x, &p.y)
	yz.Mul(&p.y, &p.z)
	times12(&zz)
	add(&yy8, &yy, &yy)
	add(&yy8, &yy8, &yy8)
	add(&yy8, &yy8, &yy8)
	add(&plus, &yy, &zz)
	add(&t, &zz, &zz)
	add(&t, &t, &zz)
	sub(&minus, &yy, &t)

	t.Mul(&minus, &xy)
	add(&p.x, &t, &t)
	add(&p.y, plus.Mul(&minus, &plus), t.Mul(&zz, &yy8))
	p.z.Mul(&yz, &yy8)
}
