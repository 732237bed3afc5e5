package transport

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/pki"
)

// Enroll spends a token on the key in dir, which it makes if need be. It waits
// for a KMC that is still starting, until ctx ends. The caller saves the identity
// once all else is in place.
func Enroll(ctx context.Context, dir, kmc string, token pki.Token, ownPublicKey []byte) (*pki.Identity, *pb.EnrollResponse, error) {
	key, err := pki.EnsureKey(dir)
	if err != nil {
		return nil, nil, err
	}
	request, err := x509.CreateCertificateRequest(rand.Reader, new(x509.CertificateRequest), key)
	if err != nil {
		return nil, nil, err
	}

	var resp *pb.EnrollResponse
	authority, err := callAnonymously(ctx, kmc, token.Authority, func(ctx context.Context, c pb.KeyServiceClient) (err error) {
		resp, err = c.Enroll(ctx, &pb.EnrollRequest{Secret: token.Secret[:], CertificateRequest: request, OwnPublicKey: ownPublicKey}, grpc.WaitForReady(true))
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	cert, err := x509.ParseCertificate(resp.GetCertificate())
	if err != nil {
		return nil, nil, err
	}
	id, err := pki.NewIdentity(key, cert, authority)
	if err != nil {
		return nil, nil, err
	}
	if id.Role != token.Role {
		return nil, nil, fmt.Errorf("the token is for the role %s, and the KMC has certified %v; tell its operator", token.Role, id.Party)
	}
	return id, resp, nil
}

// AdmitPod trades a pod's service-account token for one to enrol with. It waits like Enroll.
func AdmitPod(ctx context.Context, kmc string, authority pki.Fingerprint, accountToken string) (token string, _ error) {
	_, err := callAnonymously(ctx, kmc, authority, func(ctx context.Context, c pb.KeyServiceClient) error {
		resp, err := c.AdmitPod(ctx, &pb.AdmitPodRequest{ServiceAccountToken: accountToken}, grpc.WaitForReady(true))
		token = resp.GetToken()
		return err
	})
	return token, err
}

// callAnonymously returns the certificate that has the fingerprint.
func callAnonymously(ctx context.Context, kmc string, fingerprint pki.Fingerprint, call func(context.Context, pb.KeyServiceClient) error) (*x509.Certificate, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	var authority atomic.Pointer[x509.Certificate]
	config := pki.AnonymousTLS(fingerprint, pki.TheKMC)
	check := config.VerifyConnection
	config.VerifyConnection = func(state tls.ConnectionState) error {
		if err := check(state); err != nil { // no use in waiting for this one
			cancel(fmt.Errorf("%s is not the KMC that made the token or the certificate: %w", kmc, err))
			return err
		}
		authority.Store(state.PeerCertificates[1])
		return nil
	}
	conn, err := Dial(kmc, config)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	for err = call(ctx, pb.NewKeyServiceClient(conn)); isCrowded(err); err = call(ctx, pb.NewKeyServiceClient(conn)) {
		time.Sleep(200 * time.Millisecond) // the end of ctx ends the next call
	}
	if status.Code(err) == codes.Canceled {
		return nil, context.Cause(ctx)
	}
	return authority.Load(), Explain("the KMC at "+kmc, err)
}

// Renew replaces the certificate in dir if it is due.
func Renew(ctx context.Context, kmc pb.KeyServiceClient, id *pki.Identity, dir string) error {
	if !id.Due(time.Now()) {
		return nil
	}
	resp, err := kmc.Renew(ctx, &pb.RenewRequest{})
	if err != nil {
		return Explain("the KMC", err)
	}
	cert, err := x509.ParseCertificate(resp.GetCertificate())
	if err == nil {
		err = id.Replace(cert)
	}
	if err != nil {
		return err
	}
	return id.Save(dir)
}
