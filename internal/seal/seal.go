// Package seal turns a piece of a file into the bytes that a server stores.
//
// A stored block begins with its encoding: 0 is followed by the content itself,
// and 1 by a 24-byte nonce and the content under XChaCha20-Poly1305. The nonce is
// a keyed hash of the content, so equal contents give equal blocks within a
// volume, and different contents never share a nonce.
package seal

import (
	"crypto/cipher"
	"errors"
	"fmt"
	"sync"

	"github.com/zeebo/blake3"
	"golang.org/x/crypto/chacha20poly1305"

	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/wire"
)

const (
	encodingPlain   = 0
	encodingXChaCha = 1

	// Headroom is how many bytes Seal needs in front of the content.
	Headroom = 1 + chacha20poly1305.NonceSizeX
	// Overhead is Headroom and the capacity that Seal needs behind the content.
	Overhead = Headroom + chacha20poly1305.Overhead
)

// A Sealer encodes the blocks of one volume. It is safe for concurrent use.
type Sealer struct {
	encrypt bool
	aead    cipher.AEAD
	nonces  sync.Pool
}

// New derives a volume's keys from its tenant's seed.
func New(seed [32]byte, volume string, encrypt bool) *Sealer {
	material := wire.AppendBytes(seed[:], volume)
	cipherKey, nonceKey := digest.CipherKey.Sum(material), digest.NonceKey.Sum(material)
	s := &Sealer{encrypt: encrypt}
	s.aead, _ = chacha20poly1305.NewX(cipherKey[:]) // fails only for a key of another length
	s.nonces.New = func() any {
		h, _ := blake3.NewKeyed(nonceKey[:]) // likewise
		return h
	}
	return s
}

// Seal encodes buffer[Headroom:] in place, and returns the stored block.
func (s *Sealer) Seal(buffer []byte) []byte {
	if !s.encrypt {
		buffer[Headroom-1] = encodingPlain
		return buffer[Headroom-1:]
	}
	content := buffer[Headroom:]
	h := s.nonces.Get().(*blake3.Hasher)
	defer s.nonces.Put(h)
	h.Reset()
	_, _ = h.Write(content) // never fails
	var sum digest.Hash
	buffer[0] = encodingXChaCha
	copy(buffer[1:Headroom], h.Sum(sum[:0]))
	return s.aead.Seal(buffer[:Headroom], buffer[1:Headroom], content, []byte{encodingXChaCha})
}

// SealCopy is Seal for content that has no room around it.
func (s *Sealer) SealCopy(content []byte) []byte {
	return s.Seal(append(make([]byte, Headroom, Overhead+len(content)), content...))
}

// Open decodes a stored block in place, and returns its content.
func (s *Sealer) Open(stored []byte) ([]byte, error) {
	switch {
	case len(stored) == 0:
		return nil, errors.New("an empty block")
	case stored[0] == encodingPlain:
		return stored[1:], nil
	case stored[0] != encodingXChaCha:
		return nil, fmt.Errorf("a block has the encoding %d, which this release does not know; upgrade Holdfast", stored[0])
	case len(stored) < Overhead:
		return nil, errors.New("an encrypted block is cut short")
	}
	sealed := stored[Headroom:]
	content, err := s.aead.Open(sealed[:0], stored[1:Headroom], sealed, stored[:1])
	if err != nil {
		return nil, fmt.Errorf("a block does not decrypt with this tenant's key: %w", err)
	}
	return content, nil
}
