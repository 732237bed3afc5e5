//go:build purego || !amd64

package bls

var products, addScaledSectors = productsGeneric, addScaledGeneric
