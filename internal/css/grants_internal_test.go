package css

import (
	"context"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

// A grantList is a KMC that has these grants. With none it is down.
type grantList struct {
	pb.KeyServiceClient
	grants [][]byte
}

func (k *grantList) ListGrants(context.Context, *pb.ListGrantsRequest, ...grpc.CallOption) (*pb.ListGrantsResponse, error) {
	if k.grants == nil {
		return nil, status.Error(codes.Unavailable, "down")
	}
	return &pb.ListGrantsResponse{Grants: k.grants}, nil
}

func TestLimitOfGrantsWithoutTheKMC(t *testing.T) {
	start := time.Unix(1_800_000_000, 0)
	now := start
	key := bls.NewSecretKey([bls.SeedSize]byte{1})
	kmc := new(grantList)
	grant := func(name string, lasts time.Duration, signer *bls.SecretKey) {
		g := volume.Grant{ID: volume.ID{Tenant: "acme", Volume: name}, Auditor: "watchdog", KeyEpoch: 1, Serial: 1, Expires: start.Add(lasts).Unix()}
		signed, err := g.Sign(signer)
		if err != nil {
			t.Fatal(err)
		}
		kmc.grants = append(kmc.grants, signed.Bytes)
	}
	grant("long", 100*time.Hour, key)
	grant("short", time.Hour, key)
	grant("forged", time.Hour, bls.NewSecretKey([bls.SeedSize]byte{2}))
	cache := &grantCache{
		kmc:    kmc,
		keysOf: func(context.Context, string, uint32) (volume.Keys, error) { return volume.Keys{key.Public()}, nil },
		now:    func() time.Time { return now },
	}
	if grants, err := cache.of(t.Context(), "watchdog", volume.ID{Tenant: "acme", Volume: "forged"}); err != nil || len(grants) != 2 {
		t.Fatalf("got %d grants and %v, want the two that the tenant has signed", len(grants), err)
	}

	kmc.grants = nil
	for _, c := range []struct {
		after  time.Duration
		volume string
		want   codes.Code
	}{
		{time.Hour - time.Second, "short", codes.OK},
		{time.Hour, "short", codes.Unavailable}, // it may have been renewed
		{24*time.Hour - time.Second, "long", codes.OK},
		{24 * time.Hour, "long", codes.Unavailable},
	} {
		now = start.Add(c.after)
		if _, err := cache.of(t.Context(), "watchdog", volume.ID{Tenant: "acme", Volume: c.volume}); status.Code(err) != c.want {
			t.Errorf("the %s grant after %v: got %v, want %v", c.volume, c.after, err, c.want)
		}
	}
}
