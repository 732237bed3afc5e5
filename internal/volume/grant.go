package volume

import (
	"errors"
	"fmt"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/wire"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

const grantDomain = "holdfast v1 grant"

// A Grant is a tenant's word on whether an auditor may audit a volume.
type Grant struct {
	ID
	Auditor  string
	KeyEpoch uint32
	// Serial counts the statements on this volume and auditor. Only the latest holds.
	Serial uint64
	// Expires is in Unix seconds. Zero revokes.
	Expires int64
}

// InForce reports whether the auditor may audit now.
func (g Grant) InForce(now time.Time) bool { return now.Unix() < g.Expires }

// A SignedGrant is a grant with its encoding. Its signature has not necessarily been checked.
type SignedGrant struct {
	Grant
	Bytes []byte
}

// Sign encodes and signs g.
func (g Grant) Sign(key *bls.SecretKey) (*SignedGrant, error) {
	b := wire.AppendBytes(wire.AppendBytes(wire.AppendBytes([]byte{'G', 1}, g.Tenant), g.Volume), g.Auditor)
	b = wire.AppendInt(wire.AppendUint(wire.AppendUint(b, uint64(g.KeyEpoch)), g.Serial), g.Expires)
	return ParseGrant(append(b, key.Sign(grantDomain, b)...))
}

// ParseGrant decodes a signed grant without checking the signature.
func ParseGrant(b []byte) (*SignedGrant, error) {
	r := wire.NewReader(b)
	r.Format('G', 1)
	label := func() string { return string(r.Bytes(maxLabelSize)) }
	g := Grant{ID{label(), label()}, label(), readUint32(r), r.Uint(), r.Int()}
	r.Take(bls.SignatureSize)
	if err := r.Close(); err != nil {
		return nil, fmt.Errorf("grant: %w", err)
	}
	if err := errors.Join(CheckLabel("tenant", g.Tenant), CheckLabel("volume", g.Volume), CheckLabel("auditor", g.Auditor)); err != nil {
		return nil, err
	}
	return &SignedGrant{g, b}, nil
}

// ParseGrants decodes several.
func ParseGrants(encoded [][]byte) (grants []*SignedGrant, err error) {
	grants = make([]*SignedGrant, len(encoded))
	for i := 0; i < len(encoded) && err == nil; i++ {
		grants[i], err = ParseGrant(encoded[i])
	}
	return grants, err
}

// Verify checks the signature.
func (s *SignedGrant) Verify(keys Keys) error {
	body := len(s.Bytes) - bls.SignatureSize
	if key := keys.Of(s.KeyEpoch); key == nil || !key.Verify(grantDomain, s.Bytes[:body], s.Bytes[body:]) {
		return fmt.Errorf("the grant to %s is not signed by the tenant %s", s.Auditor, s.Tenant)
	}
	return nil
}
