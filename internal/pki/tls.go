package pki

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"time"
)

// ServerTLS returns the configuration for serving as id. A client without a
// certificate gets as far as the table of permissions if allowAnonymous is set.
func (id *Identity) ServerTLS(allowAnonymous bool) *tls.Config {
	config := &tls.Config{
		MinVersion:     tls.VersionTLS13,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return id.current.Load(), nil },
		ClientAuth:     tls.RequireAndVerifyClientCert,
		ClientCAs:      x509.NewCertPool(),
		// A ticket would let a client in without its certificate being checked again.
		SessionTicketsDisabled: true,
	}
	config.ClientCAs.AddCert(id.Authority)
	if allowAnonymous {
		config.ClientAuth = tls.VerifyClientCertIfGiven
	}
	return config
}

// ClientTLS returns the configuration for calling peer as id.
func (id *Identity) ClientTLS(peer Party) *tls.Config {
	config := AnonymousTLS(FingerprintOf(id.Authority), peer)
	config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return id.current.Load(), nil }
	return config
}

// AnonymousTLS returns the configuration for calling peer without a certificate.
// If peer has no name, any party of its role will do.
func AnonymousTLS(authority Fingerprint, peer Party) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13,
		// The standard check is for a host name, which these certificates don't have.
		InsecureSkipVerify: true, //nolint:gosec // VerifyConnection takes its place
		VerifyConnection: func(state tls.ConnectionState) error {
			chain := state.PeerCertificates
			if len(chain) != 2 || FingerprintOf(chain[1]) != authority {
				return errors.New("the peer does not belong to this KMC")
			}
			if _, err := verify(chain[0], chain[1], peer); err != nil {
				return err
			}
			return CheckDates(chain[0], time.Now())
		},
	}
}

// CheckDates checks that a certificate is valid now.
func CheckDates(cert *x509.Certificate, now time.Time) error {
	if now.Before(cert.NotBefore) || now.After(cert.NotAfter) {
		return fmt.Errorf("the certificate of %s is valid only from %s to %s; check the clock, or enrol it again with a new token",
			cert.Subject.CommonName, cert.NotBefore.Format(time.DateOnly), cert.NotAfter.Format(time.DateOnly))
	}
	return nil
}
