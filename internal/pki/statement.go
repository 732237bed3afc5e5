package pki

import (
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"hash"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/internal/wire"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

// A Statement is something that a party can endorse: a domain and a body. No
// domain begins like what TLS or X.509 sign with the same key.
type Statement struct {
	what string
	body []byte
}

func (s Statement) digest() []byte {
	sum := sha256.Sum256(append(wire.AppendBytes(nil, "holdfast v1 "+s.what), s.body...))
	return sum[:]
}

// Receipt is a server's word that it has committed a head, and holds all it reaches.
func Receipt(head digest.Hash) Statement { return Statement{"receipt", head[:]} }

// Offer is a server's word on a volume's latest version, at a time after it learnt nonce.
func Offer(id volume.ID, version uint64, nonce []byte) Statement {
	return Statement{"offer", append(wire.AppendUint(wire.AppendBytes(nil, id.Path()), version), nonce...)}
}

// A Transcript hashes an answer as it is written to it.
type Transcript struct{ hash.Hash }

// NewTranscript begins the transcript of a challenge to a head.
func NewTranscript(head digest.Hash, challenge []byte) Transcript {
	h := digest.Answer.New()
	_, _ = h.Write(wire.AppendBytes(head[:], challenge)) // never fails
	return Transcript{h}
}

// Statement is a server's word that this was its whole answer.
func (t Transcript) Statement() Statement { return Statement{"answer", t.Sum(nil)} }

// KeyStatement is the KMC's word that a public key is a tenant's.
func KeyStatement(k *pb.TenantKey) Statement {
	body := wire.AppendUint(wire.AppendBytes(nil, k.GetTenant()), uint64(k.GetEpoch()))
	return Statement{"tenant key", append(body, k.GetPublicKey()...)}
}

// Endorse signs s.
func (id *Identity) Endorse(s Statement) (*pb.Endorsement, error) {
	signature, err := ecdsa.SignASN1(rand.Reader, id.key, s.digest())
	return &pb.Endorsement{Certificate: id.Certificate().Raw, Signature: signature}, err
}

// Check checks that signer, or any party of its role if it has no name, endorsed
// s, and returns who did. An endorsement outlives its certificate's dates.
func (s Statement) Check(e *pb.Endorsement, ca *x509.Certificate, signer Party) (Party, error) {
	cert, err := x509.ParseCertificate(e.GetCertificate())
	if err == nil {
		signer, err = verify(cert, ca, signer)
	}
	if err != nil {
		return Party{}, fmt.Errorf("the signer of the %s: %w", s.what, err)
	}
	if key, ok := cert.PublicKey.(*ecdsa.PublicKey); !ok || !ecdsa.VerifyASN1(key, s.digest(), e.GetSignature()) {
		return Party{}, fmt.Errorf("the signature of %v on the %s is false", signer, s.what)
	}
	return signer, nil
}

// CheckTenantKeys checks that the KMC certified all keys for tenant, in order, and returns them.
func CheckTenantKeys(certified *pb.TenantKeys, ca *x509.Certificate, tenant string) (keys volume.Keys, _ error) {
	for i, k := range certified.GetKeys() {
		if _, err := KeyStatement(k).Check(k.GetEndorsement(), ca, TheKMC); err != nil {
			return nil, err
		}
		if k.GetTenant() != tenant || int(k.GetEpoch()) != i+1 {
			return nil, fmt.Errorf("key %d of the tenant %q stands for key %d of %q", k.GetEpoch(), k.GetTenant(), i+1, tenant)
		}
		key, err := bls.ParsePublicKey(k.GetPublicKey())
		if err != nil {
			return nil, err
		}
		keys = append(keys, key)
	}
	if len(keys) == 0 {
		return nil, fmt.Errorf("there is no key of the tenant %q", tenant)
	}
	return keys, nil
}
