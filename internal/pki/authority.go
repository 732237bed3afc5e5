package pki

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"io"
	"net/url"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/digest"
)

const (
	// Lifetime is how long a party's certificate is valid.
	Lifetime = 365 * 24 * time.Hour
	// renewAfter is short, so that an agent that runs twice a year stays enrolled.
	renewAfter = 30 * 24 * time.Hour

	authorityLifetime = 100 * Lifetime
	clockSkew         = 24 * time.Hour
)

// A Fingerprint is the SHA-256 of the authority's certificate.
type Fingerprint [sha256.Size]byte

// FingerprintOf returns the fingerprint of a certificate.
func FingerprintOf(ca *x509.Certificate) Fingerprint { return sha256.Sum256(ca.Raw) }

// A KeyID is the SHA-256 of a certificate's public key. It outlasts renewals.
type KeyID [sha256.Size]byte

// KeyIDOf returns the id of a certificate's key.
func KeyIDOf(cert *x509.Certificate) KeyID { return sha256.Sum256(cert.RawSubjectPublicKeyInfo) }

// An Authority issues certificates. Its key follows from the master secret, so
// the KMC has one secret to keep.
type Authority struct {
	Certificate *x509.Certificate
	key         *ecdsa.PrivateKey
}

func authorityKey(master [32]byte) *ecdsa.PrivateKey {
	stream := digest.AuthorityKey.Stream(master[:])
	for {
		var scalar [32]byte
		_, _ = io.ReadFull(stream, scalar[:]) // never fails
		if key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), scalar[:]); err == nil {
			return key
		}
	}
}

// NewAuthority makes the authority's own certificate.
func NewAuthority(master [32]byte, now time.Time) (*Authority, error) {
	a := &Authority{key: authorityKey(master), Certificate: &x509.Certificate{
		Subject:   pkix.Name{CommonName: "Holdfast KMC authority"},
		NotBefore: now.Add(-clockSkew), NotAfter: now.Add(authorityLifetime),
		IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign,
	}}
	var err error
	a.Certificate, err = a.sign(a.Certificate, &a.key.PublicKey)
	return a, err
}

// OpenAuthority joins a master secret with the certificate that was made from it.
func OpenAuthority(master [32]byte, cert *x509.Certificate) (*Authority, error) {
	key := authorityKey(master)
	if !key.PublicKey.Equal(cert.PublicKey) || cert.CheckSignatureFrom(cert) != nil {
		return nil, errors.New("the master key and the authority's certificate do not belong together; restore both from one backup")
	}
	return &Authority{cert, key}, nil
}

func (a *Authority) sign(template *x509.Certificate, key *ecdsa.PublicKey) (*x509.Certificate, error) {
	der, err := x509.CreateCertificate(rand.Reader, template, a.Certificate, key, a.key)
	if err != nil {
		return nil, err
	}
	return x509.ParseCertificate(der)
}

// Issue certifies that key belongs to p.
func (a *Authority) Issue(p Party, key any, now time.Time) (*x509.Certificate, error) {
	public, ok := key.(*ecdsa.PublicKey)
	if !ok || public.Curve != elliptic.P256() {
		return nil, errors.New("a party's key must be ECDSA on P-256")
	}
	usage := []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}
	if p.Role == Server || p.Role == KMC {
		usage = append(usage, x509.ExtKeyUsageServerAuth)
	}
	return a.sign(&x509.Certificate{
		Subject: pkix.Name{CommonName: p.Name}, URIs: []*url.URL{p.uri()},
		NotBefore: now.Add(-clockSkew), NotAfter: now.Add(Lifetime),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: usage,
	}, public)
}

// NewIdentity makes a key for p and certifies it.
func (a *Authority) NewIdentity(p Party, now time.Time) (*Identity, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	cert, err := a.Issue(p, &key.PublicKey, now)
	if err != nil {
		return nil, err
	}
	return NewIdentity(key, cert, a.Certificate)
}

// verify checks that ca issued cert, to want or, if want has no name, to any
// party of its role. Dates are for the caller to check.
func verify(cert, ca *x509.Certificate, want Party) (Party, error) {
	if cert.CheckSignatureFrom(ca) != nil {
		return Party{}, errors.New("the certificate is from another KMC")
	}
	got, err := PartyOf(cert)
	if err == nil && (got.Role != want.Role || want.Name != "" && got.Name != want.Name) {
		err = fmt.Errorf("the certificate names %v, not %v", got, want)
	}
	return got, err
}
