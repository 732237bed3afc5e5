//go:build !purego

package bls

import (
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
	"github.com/consensys/gnark-crypto/utils/cpu"
)

// Each reads n whole sectors, and n is at least one.

//go:noescape
func productsADX(sum *[8]uint64, data *byte, weights *fr.Element, n int)

//go:noescape
func addScaledADX(sums *sectorSum, data *byte, n int, n0, n1 uint64)

func products(data []byte, weights fr.Vector) (sum [8]uint64) {
	if !cpu.SupportADX || len(weights) == 0 {
		return productsGeneric(data, weights)
	}
	_ = data[len(weights)*sectorSize-1]
	productsADX(&sum, &data[0], &weights[0], len(weights))
	return sum
}

func addScaledSectors(sums []sectorSum, data []byte, n0, n1 uint64) {
	if !cpu.SupportADX || len(sums) == 0 {
		addScaledGeneric(sums, data, n0, n1)
		return
	}
	_ = data[len(sums)*sectorSize-1]
	addScaledADX(&sums[0], &data[0], len(sums), n0, n1)
}
