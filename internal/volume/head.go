// Package volume defines what a volume is made of: the signed head, the catalog's
// entries, and the leaves of a large file. docs/protocol.md gives the formats.
package volume

import (
	"encoding"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/wire"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
	"github.com/holdfast-pdp/holdfast/pkg/hht"
)

const (
	headDomain  = "holdfast v1 head"
	maxRootSize = 128
)

// An ID names a volume.
type ID struct{ Tenant, Volume string }

// Path returns "tenant/volume".
func (id ID) Path() string { return id.Tenant + "/" + id.Volume }

// A Head commits to one version of a whole volume.
type Head struct {
	ID
	Version  uint64      // the first is 1
	Previous digest.Hash // zero for the first
	Time     time.Time   // by the writer's clock, which alone decides nothing
	KeyEpoch uint32
	Params   Params
	Catalog  bplusht.Root
	Small    hht.Root
	Change   Change
	Kept     Kept
}

// A SignedHead is a head with its encoding. Its signature has not necessarily
// been checked.
type SignedHead struct {
	Head
	// Hash covers the signature, of which there is only one. A chain thus vouches for all its bytes.
	Hash  digest.Hash
	Bytes []byte
}

// Sign encodes and signs h.
func (h Head) Sign(key *bls.SecretKey) (*SignedHead, error) {
	b := wire.AppendBytes(wire.AppendBytes([]byte{'V', 1}, h.Tenant), h.Volume)
	b = append(wire.AppendUint(b, h.Version), h.Previous[:]...)
	b = wire.AppendUint(wire.AppendInt(b, h.Time.UnixMilli()), uint64(h.KeyEpoch))
	b = appendRoot(appendRoot(h.Params.append(b), h.Catalog), h.Small)
	b = h.Kept.append(h.Change.append(b))
	return ParseHead(append(b, key.Sign(headDomain, b)...))
}

// ParseHead decodes a signed head without checking the signature.
func ParseHead(b []byte) (*SignedHead, error) {
	r := wire.NewReader(b)
	r.Format('V', 1)
	h := Head{
		ID:      ID{string(r.Bytes(maxLabelSize)), string(r.Bytes(maxLabelSize))},
		Version: r.UintMax(math.MaxInt64), Previous: r.Hash(), Time: time.UnixMilli(r.Int()).UTC(),
		KeyEpoch: uint32(r.UintMax(MaxEpoch)), Params: readParams(r),
	}
	readRoot(r, &h.Catalog)
	readRoot(r, &h.Small)
	h.Change, h.Kept = readChange(r), readKept(r, h.Version)
	r.Take(bls.SignatureSize)
	err := r.Close()
	if err == nil {
		err = h.check()
	}
	if err != nil {
		return nil, fmt.Errorf("head: %w", err)
	}
	return &SignedHead{h, digest.Head.Sum(b), b}, nil
}

func (h *Head) check() error {
	switch {
	case h.Version == 0 || (h.Version == 1) != (h.Previous == digest.Hash{}):
		return errors.New("only version 1 has no previous head")
	case h.KeyEpoch == 0:
		return errors.New("key epochs begin at 1")
	case h.Catalog.Small != h.Small.Files:
		return errors.New("the catalog and the Huffman tree count different numbers of small files")
	}
	return errors.Join(CheckLabel("tenant", h.Tenant), CheckLabel("volume", h.Volume), h.Params.Check())
}

// Keys are a tenant's public keys, from the first epoch on.
type Keys []*bls.PublicKey

// Of returns the key of an epoch, or nil.
func (k Keys) Of(epoch uint32) *bls.PublicKey {
	if epoch == 0 || int(epoch) > len(k) {
		return nil
	}
	return k[epoch-1]
}

// Verify checks the signature with the key of the head's epoch.
func (s *SignedHead) Verify(keys ...*bls.PublicKey) error {
	body := len(s.Bytes) - bls.SignatureSize
	if key := Keys(keys).Of(s.KeyEpoch); key == nil || !key.Verify(headDomain, s.Bytes[:body], s.Bytes[body:]) {
		return fmt.Errorf("version %d of the volume %s is not signed by the tenant %s", s.Version, s.Volume, s.Tenant)
	}
	return nil
}

// Next returns the unsigned head that follows s, with the same trees.
func (s *SignedHead) Next(now time.Time, change Change) Head {
	h := s.Head
	h.Version, h.Previous, h.Time, h.Change = s.Version+1, s.Hash, now, change
	return h
}

// Follows reports whether s comes directly after previous.
func (s *SignedHead) Follows(previous *SignedHead) bool {
	return s.Version == previous.Version+1 && s.Previous == previous.Hash && s.ID == previous.ID && s.Params == previous.Params &&
		s.KeyEpoch >= previous.KeyEpoch && s.Kept.within(previous.Kept)
}

// MaxChain bounds the heads in one message.
const MaxChain = 1000

// ParseChain decodes 1 to MaxChain consecutive heads of one volume. A signature
// on the last vouches for them all.
func ParseChain(id ID, encoded [][]byte) ([]*SignedHead, error) {
	if len(encoded) == 0 || len(encoded) > MaxChain {
		return nil, fmt.Errorf("a chain has 1 to %d heads, not %d", MaxChain, len(encoded))
	}
	chain := make([]*SignedHead, len(encoded))
	for i, b := range encoded {
		h, err := ParseHead(b)
		switch {
		case err != nil:
			return nil, err
		case h.ID != id:
			return nil, fmt.Errorf("a head of %s stands for one of %s", h.Path(), id.Path())
		case i > 0 && !h.Follows(chain[i-1]):
			return nil, fmt.Errorf("version %d does not follow version %d", h.Version, chain[i-1].Version)
		}
		chain[i] = h
	}
	return chain, nil
}

func appendRoot(b []byte, root encoding.BinaryAppender) []byte {
	encoded, _ := root.AppendBinary(nil) // neither kind of root fails
	return wire.AppendBytes(b, encoded)
}

func readRoot(r *wire.Reader, root encoding.BinaryUnmarshaler) {
	if err := root.UnmarshalBinary(r.Bytes(maxRootSize)); err != nil {
		r.Fail("root: %v", err)
	}
}

func readUint32(r *wire.Reader) uint32 { return uint32(r.UintMax(math.MaxUint32)) }

// ContainsHead reports whether one of heads has that hash.
func ContainsHead(heads []*SignedHead, hash digest.Hash) bool {
	return slices.ContainsFunc(heads, func(h *SignedHead) bool { return h.Hash == hash })
}
