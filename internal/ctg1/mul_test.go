package ctg1

import (
	"math/big"
	"math/rand/v2"
	"testing"

	curve "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
)

// testScalars has the edges of the windows and of the division by λ, and random ones.
func testScalars() []*big.Int {
	l, _ := new(big.Int).SetString("ac45a4010001a40200000000ffffffff", 16)
	var ks []*big.Int
	for _, edge := range []*big.Int{big.NewInt(1), big.NewInt(16), l, new(big.Int).Mul(l, l), new(big.Int).Lsh(big.NewInt(1), 128), fr.Modulus()} {
		for d := int64(-2); d <= 2; d++ {
			k := new(big.Int).Add(edge, big.NewInt(d))
			ks = append(ks, k.Mod(k, fr.Modulus()))
		}
	}
	random := rand.NewChaCha8([32]byte{1})
	for range 200 {
		var b [48]byte
		_, _ = random.Read(b[:])
		k := new(big.Int).SetBytes(b[:])
		ks = append(ks, k.Mod(k, fr.Modulus()))
	}
	return ks
}

func limbs(k *big.Int) *Scalar {
	s := Scalar(new(fr.Element).SetBigInt(k).Bits())
	return &s
}

func TestAgainstGnark(t *testing.T) {
	q, _, _, _ := curve.Generators()
	for _, k := range testScalars() {
		var want curve.G1Affine
		got := MulBase(limbs(k))
		if a := got.Affine(); !a.Equal(want.ScalarMultiplicationBase(k)) {
			t.Fatalf("MulBase(%x) is wrong", k)
		}
		q.Triple(&q)
		got = NewMultiplier(limbs(k)).Mul(&q)
		if a := got.Affine(); !a.Equal(want.FromJacobian(new(curve.G1Jac).ScalarMultiplication(&q, k))) {
			t.Fatalf("Mul(%x) is wrong", k)
		}
	}
}

func TestAddIsComplete(t *testing.T) {
	minusFive := new(big.Int).Sub(fr.Modulus(), big.NewInt(5))
	for _, c := range [][2]*big.Int{{big.NewInt(5), big.NewInt(5)}, {big.NewInt(5), minusFive}, {new(big.Int), new(big.Int)}} {
		p, q := MulBase(limbs(c[0])), MulBase(limbs(c[1]))
		p.Add(&q)
		want := new(curve.G1Affine).ScalarMultiplicationBase(new(big.Int).Add(c[0], c[1]))
		if a := p.Affine(); !a.Equal(want) {
			t.Errorf("%v·g + %v·g is wrong", c[0], c[1])
		}
	}
}

// The two scalars differ as much as two can. Their times must not.
func BenchmarkMul(b *testing.B) {
	q, _, _, _ := curve.Generators()
	for name, k := range map[string]*Scalar{"one": {1}, "dense": limbs(testScalars()[40])} {
		m := NewMultiplier(k)
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				m.Mul(&q)
			}
		})
	}
}
