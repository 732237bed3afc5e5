package pki

import (
	"bytes"
	"crypto/x509"
	"encoding/asn1"
	"fmt"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
)

// Accept is Check for an endorsement that is to be kept or passed on. It returns a copy that
// has only what was checked. The original could be padded until the next party refuses it.
func (s Statement) Accept(e *pb.Endorsement, ca *x509.Certificate, signer Party) (*pb.Endorsement, Party, error) {
	signer, err := s.Check(e, ca, signer)
	if err != nil {
		return nil, Party{}, err
	}
	trimmed, err := trimEndorsement(e)
	if err != nil {
		return nil, Party{}, fmt.Errorf("the certificate of %v: %w", signer, err)
	}
	return trimmed, signer, nil
}

// trimEndorsement copies the fields that Check has checked.
func trimEndorsement(checked *pb.Endorsement) (*pb.Endorsement, error) {
	certificate, err := trimCertificate(checked.GetCertificate())
	if err != nil {
		return nil, err
	}
	return &pb.Endorsement{Certificate: certificate, Signature: bytes.Clone(checked.GetSignature())}, nil
}

// trimCertificate drops whatever follows the signature inside a certificate's outer
// SEQUENCE. No signature covers those bytes, and crypto/x509 passes over them.
func trimCertificate(der []byte) ([]byte, error) {
	var parts struct{ Body, Algorithm, Signature asn1.RawValue }
	if _, err := asn1.Unmarshal(der, &parts); err != nil {
		return nil, err
	}
	return asn1.Marshal(parts)
}
