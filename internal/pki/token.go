package pki

import (
	"crypto/rand"
	"errors"
	"slices"

	"github.com/holdfast-pdp/holdfast/internal/armor"
)

// SecretSize is the length of a token's secret.
const SecretSize = 17

// A token names its role, so that a program can refuse another's before spending it.
var tokenRoles = []Role{Server, Tenant, Auditor}

// A Token lets one party enrol, and tells it which KMC to trust.
type Token struct {
	Role      Role
	Authority Fingerprint
	Secret    [SecretSize]byte
}

// NewToken returns a token with a fresh secret.
func NewToken(role Role, authority Fingerprint) Token {
	t := Token{Role: role, Authority: authority}
	rand.Read(t.Secret[:])
	return t
}

// Text returns the token as people pass it on.
func (t Token) Text() string {
	return armor.Token.Encode(slices.Concat([]byte{byte(slices.Index(tokenRoles, t.Role))}, t.Authority[:], t.Secret[:]))
}

// ParseToken undoes Text.
func ParseToken(text string) (Token, error) {
	b, err := armor.Token.Decode(text, 1+len(Fingerprint{})+SecretSize)
	if err != nil {
		return Token{}, err
	}
	if int(b[0]) >= len(tokenRoles) {
		return Token{}, errors.New("the token is for a role that this release does not know; upgrade Holdfast")
	}
	return Token{tokenRoles[b[0]], Fingerprint(b[1:]), [SecretSize]byte(b[len(b)-SecretSize:])}, nil
}
