package bls

import (
	"encoding/binary"
	"math/bits"
	"sync"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
	"github.com/consensys/gnark-crypto/utils/cpu"
)

// This file is the arithmetic that touches every byte of every block.
//
// An fr.Element holds v·R mod r, with R = 2²⁵⁶. Converting each sector would
// cost as much as using it, so sectors go into the limbs as they are ("raw"),
// and the factor R is settled once per result.

const sectorSize = 31

func sectors(blockSize int) int { return (blockSize + sectorSize - 1) / sectorSize }

var scratch = sync.Pool{New: func() any { return new(fr.Vector) }}

// withSectors calls use with the raw sectors of block, valid for that call.
func withSectors(block []byte, use func(fr.Vector)) {
	buffer := scratch.Get().(*fr.Vector)
	defer scratch.Put(buffer)
	n := sectors(len(block))
	if cap(*buffer) < n {
		*buffer = make(fr.Vector, n)
	}
	v := (*buffer)[:n]
	for j := range v {
		b := block[j*sectorSize:]
		if len(b) < 32 {
			var padded [32]byte
			copy(padded[:], b)
			b = padded[:]
		}
		le := binary.LittleEndian
		v[j] = fr.Element{le.Uint64(b), le.Uint64(b[8:]), le.Uint64(b[16:]), le.Uint64(b[24:]) & (1<<56 - 1)}
	}
	use(v)
}

// innerProduct is raw.InnerProduct(weights). Without AVX-512, gnark-crypto
// reduces every product and branches on each partial sum, which is secret.
func innerProduct(raw, weights fr.Vector) fr.Element {
	if cpu.SupportAVX512 {
		return raw.InnerProduct(weights)
	}
	return lazyInnerProduct(raw, weights)
}

// lazyInnerProduct adds up the products as integers, and reduces once.
func lazyInnerProduct(raw, weights fr.Vector) fr.Element {
	var total wide
	for limb := range fr.Limbs {
		row := limbProduct(raw, weights, limb)
		var c uint64
		for i, w := range row {
			total[limb+i], c = bits.Add64(total[limb+i], w, c)
		}
	}
	sum := total.reduce()
	return *sum.Mul(&sum, &fr.Element{1}) // divides by R, as each Mul would have
}

// limbProduct returns Σ a[j][limb]·b[j]. One limb at a time, the sum stays in registers.
func limbProduct(a, b fr.Vector, limb int) [6]uint64 {
	var s0, s1, s2, s3, s4, s5, c uint64
	b = b[:len(a)]
	for j := range a {
		x, y := a[j][limb&3], &b[j]
		h0, l0 := bits.Mul64(x, y[0])
		h2, l2 := bits.Mul64(x, y[2])
		s0, c = bits.Add64(s0, l0, 0)
		s1, c = bits.Add64(s1, h0, c)
		s2, c = bits.Add64(s2, l2, c)
		s3, c = bits.Add64(s3, h2, c)
		s4, c = bits.Add64(s4, 0, c)
		s5, _ = bits.Add64(s5, 0, c)
		h1, l1 := bits.Mul64(x, y[1])
		h3, l3 := bits.Mul64(x, y[3])
		s1, c = bits.Add64(s1, l1, 0)
		s2, c = bits.Add64(s2, h1, c)
		s3, c = bits.Add64(s3, l3, c)
		s4, c = bits.Add64(s4, h3, c)
		s5, _ = bits.Add64(s5, 0, c)
	}
	return [6]uint64{s0, s1, s2, s3, s4, s5}
}

// A wide is an integer that has not been reduced, least significant limb first.
type wide [9]uint64

var two192 = *new(fr.Element).Mul(&fr.Element{0, 0, 0, 1}, &factorR)

// factorR is the element R. Multiplying by it turns raw limbs into their value.
var factorR = func() fr.Element {
	r := fr.NewElement(2)
	for range 8 {
		r.Square(&r)
	}
	return r
}()

// reduce returns w mod r as raw limbs.
func (w *wide) reduce() fr.Element {
	sum := fr.Element{w[6], w[7], w[8]}
	for i := 3; i >= 0; i -= 3 {
		sum.Mul(&sum, &two192)
		// Butterfly adds into its first argument, and unlike Add it does not branch.
		fr.Butterfly(&sum, &fr.Element{w[i], w[i+1], w[i+2]})
	}
	return sum
}

// A sectorSum is a sum of products of a 128-bit coefficient and a sector. It
// has room for 2⁷² of them.
type sectorSum [7]uint64

// addScaled adds (n0 + n1·2⁶⁴)·raw[j] to sums[j].
func addScaled(sums []sectorSum, raw fr.Vector, n0, n1 uint64) {
	sums = sums[:len(raw)]
	for j := range raw {
		s, m := &sums[j], &raw[j]
		h0, a0 := bits.Mul64(n0, m[0])
		h1, a1 := bits.Mul64(n0, m[1])
		h2, a2 := bits.Mul64(n0, m[2])
		a4, a3 := bits.Mul64(n0, m[3])
		a1, c := bits.Add64(a1, h0, 0)
		a2, c = bits.Add64(a2, h1, c)
		a3, c = bits.Add64(a3, h2, c)
		a4, _ = bits.Add64(a4, 0, c)

		h1, l1 := bits.Mul64(n1, m[0])
		h3, l3 := bits.Mul64(n1, m[2])
		a1, c = bits.Add64(a1, l1, 0)
		a2, c = bits.Add64(a2, h1, c)
		a3, c = bits.Add64(a3, l3, c)
		a4, c = bits.Add64(a4, h3, c)
		a5, _ := bits.Add64(0, 0, c)
		h2, l2 := bits.Mul64(n1, m[1])
		h4, l4 := bits.Mul64(n1, m[3])
		a2, c = bits.Add64(a2, l2, 0)
		a3, c = bits.Add64(a3, h2, c)
		a4, c = bits.Add64(a4, l4, c)
		a5, _ = bits.Add64(a5, h4, c)

		s[0], c = bits.Add64(s[0], a0, 0)
		s[1], c = bits.Add64(s[1], a1, c)
		s[2], c = bits.Add64(s[2], a2, c)
		s[3], c = bits.Add64(s[3], a3, c)
		s[4], c = bits.Add64(s[4], a4, c)
		s[5], c = bits.Add64(s[5], a5, c)
		s[6], _ = bits.Add64(s[6], 0, c)
	}
}

func (s *sectorSum) element() fr.Element {
	var w wide
	copy(w[:], s[:])
	raw := w.reduce()
	return *raw.Mul(&raw, &factorR)
}
