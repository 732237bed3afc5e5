// Package bls implements a tenant's keys on the curve BLS12-381: signatures,
// block tags, and proofs of possession that take 128 bytes for any number of
// blocks.
//
// A block is cut into sectors of 31 bytes. Read as little-endian integers, they
// are the coefficients of a polynomial f, lowest degree first. With secrets x
// and α, generators g₁ and g₂, and H the RFC 9380 hash to G1:
//
//	public key  v = x·g₂, w = xα·g₂
//	powers      αʲ·g₁, for the prover
//	tag         σᵢ = x·(H(idᵢ) + fᵢ(α)·g₁)
//	challenge   coefficients νᵢ and a point z
//	proof       σ = Σ νᵢ·σᵢ, y = F(z), ψ = q(α)·g₁,
//	            where F = Σ νᵢ·fᵢ and q = (F − y)/(X − z)
//	check       e(σ, g₂) = e(Σ νᵢ·H(idᵢ) + y·g₁ − z·ψ, v) · e(ψ, w)
//
// The tags are those of Shacham and Waters (2008), opened with the polynomial
// commitment of Kate, Zaverucha and Goldberg (2010) as Xu and Chang (2011)
// proposed.
//
// Whoever learns x·g₁ or α can prove without the data. Signatures therefore use
// a third secret, and a block's id is always the hash of its bytes: two tags
// under one id would give a multiple of x·g₁ away.
package bls
