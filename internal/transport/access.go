package transport

import (
	"context"
	"crypto/x509"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	health "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/peer"
	reflection "google.golang.org/grpc/reflection/grpc_reflection_v1"
	reflectionalpha "google.golang.org/grpc/reflection/grpc_reflection_v1alpha"
	"google.golang.org/grpc/status"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

var (
	tenants  = []pki.Role{pki.Tenant}
	enrolled = []pki.Role{pki.Server, pki.Tenant, pki.Auditor}
	anyone   = []pki.Role{pki.Anonymous, pki.Server, pki.Tenant, pki.Auditor}
)

// permissions says which roles may call which method. Nobody may call a method
// that is not listed. Which volumes a caller may name is up to OwnVolume.
var permissions = map[string][]pki.Role{
	pb.KeyService_Enroll_FullMethodName:       anyone,
	pb.KeyService_Renew_FullMethodName:        enrolled,
	pb.KeyService_GetTenantKey_FullMethodName: {pki.Server},
	pb.KeyService_GetHead_FullMethodName:      tenants,
	pb.KeyService_ListHeads_FullMethodName:    tenants,
	pb.KeyService_LodgeHeads_FullMethodName:   tenants,

	pb.StorageService_GetHeads_FullMethodName:    tenants,
	pb.StorageService_GetNodes_FullMethodName:    tenants,
	pb.StorageService_GetBlocks_FullMethodName:   tenants,
	pb.StorageService_FindMissing_FullMethodName: tenants,
	pb.StorageService_PutPowers_FullMethodName:   tenants,
	pb.StorageService_Upload_FullMethodName:      tenants,
	pb.StorageService_Commit_FullMethodName:      tenants,
	pb.StorageService_Prove_FullMethodName:       tenants,
	pb.StorageService_Hold_FullMethodName:        tenants,
	pb.StorageService_Collect_FullMethodName:     tenants,
	pb.StorageService_Recover_FullMethodName:     tenants,
	pb.StorageService_GetCounts_FullMethodName:   tenants,

	health.Health_Check_FullMethodName:                                   anyone,
	health.Health_List_FullMethodName:                                    enrolled,
	health.Health_Watch_FullMethodName:                                   enrolled,
	reflection.ServerReflection_ServerReflectionInfo_FullMethodName:      enrolled,
	reflectionalpha.ServerReflection_ServerReflectionInfo_FullMethodName: enrolled,
}

// CallerCertificate returns the verified certificate of a request's caller, or nil.
func CallerCertificate(ctx context.Context) *x509.Certificate {
	if p, ok := peer.FromContext(ctx); ok {
		if info, ok := p.AuthInfo.(credentials.TLSInfo); ok && len(info.State.VerifiedChains) > 0 {
			return info.State.VerifiedChains[0][0]
		}
	}
	return nil
}

// Caller returns who made a request.
func Caller(ctx context.Context) pki.Party {
	if cert := CallerCertificate(ctx); cert != nil {
		if party, err := pki.PartyOf(cert); err == nil {
			return party
		}
	}
	return pki.Party{}
}

func authorize(ctx context.Context, method string) error {
	// A connection can outlive the certificate that it was made with.
	if cert := CallerCertificate(ctx); cert != nil {
		if err := pki.CheckDates(cert, time.Now()); err != nil {
			return status.Error(codes.Unauthenticated, err.Error())
		}
	}
	switch caller := Caller(ctx); {
	case slices.Contains(permissions[method], caller.Role):
		return nil
	case caller.Role == pki.Anonymous:
		return status.Errorf(codes.Unauthenticated, "%s needs a client certificate; enrol first", method)
	default:
		return status.Errorf(codes.PermissionDenied, "%v may not call %s", caller, method)
	}
}

// OwnVolume checks that ref names a volume of the calling tenant.
func OwnVolume(ctx context.Context, ref *pb.VolumeRef) (volume.ID, error) {
	id := volume.ID{Tenant: ref.GetTenant(), Volume: ref.GetVolume()}
	if caller := Caller(ctx); caller != (pki.Party{Role: pki.Tenant, Name: id.Tenant}) {
		return id, status.Errorf(codes.PermissionDenied, "%v may not use the volumes of the tenant %.64q", caller, id.Tenant)
	}
	return id, Invalid(volume.CheckLabel("volume", id.Volume))
}

// Invalid returns err as the caller's mistake.
func Invalid(err error) error {
	if err == nil {
		return nil
	}
	return status.Error(codes.InvalidArgument, err.Error())
}
