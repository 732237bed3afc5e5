package pki

import (
	"bytes"
	"crypto/x509"
	"fmt"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// maxCertificate is about ten times the size of the KMC's. The KMC signs its own, so it could pad it.
const maxCertificate = 4 << 10

// AcceptTenantKeys is CheckTenantKeys for keys that are to be kept or passed on. It returns a
// copy that has only what was checked. The keys may be more or fewer than the known ones, but
// none may differ from the known key of its epoch.
func AcceptTenantKeys(offered *pb.TenantKeys, ca *x509.Certificate, tenant string, known volume.Keys) (volume.Keys, *pb.TenantKeys, error) {
	if n := len(offered.GetKeys()); n > volume.MaxEpoch {
		return nil, nil, fmt.Errorf("the KMC offers %d keys of the tenant %s, and a tenant has at most %d", n, tenant, volume.MaxEpoch)
	}
	keys, err := CheckTenantKeys(offered, ca, tenant)
	if err != nil {
		return nil, nil, fmt.Errorf("the keys from the KMC: %w", err)
	}
	accepted := new(pb.TenantKeys)
	for i, key := range offered.GetKeys() {
		if i < len(known) && !bytes.Equal(known[i].Bytes(), keys[i].Bytes()) {
			return nil, nil, fmt.Errorf("the KMC offers another key for epoch %d of the tenant %s than it did before, and a known key is never replaced; ask its operator whether it was restored or broken into", i+1, tenant)
		}
		endorsement, err := trimEndorsement(key.GetEndorsement())
		if err != nil {
			return nil, nil, fmt.Errorf("the KMC's certificate: %w", err)
		}
		if size := len(endorsement.GetCertificate()); size > maxCertificate {
			return nil, nil, fmt.Errorf("the KMC's certificate: it has %d bytes, and may have %d", size, maxCertificate)
		}
		accepted.Keys = append(accepted.Keys, &pb.TenantKey{Tenant: tenant, Epoch: key.GetEpoch(), PublicKey: keys[i].Bytes(), Endorsement: endorsement})
	}
	return keys, accepted, nil
}
