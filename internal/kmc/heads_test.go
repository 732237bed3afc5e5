package kmc_test

import (
	"bytes"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/internal/volume/volumetest"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

func refOf(head *volume.SignedHead) *pb.VolumeRef {
	return &pb.VolumeRef{Tenant: head.Tenant, Volume: head.Volume}
}

func lodge(t *testing.T, tenant *Party, head *volume.SignedHead, receipt *pb.Endorsement) {
	t.Helper()
	req := &pb.LodgeHeadsRequest{Volume: refOf(head), Heads: [][]byte{head.Bytes}, Receipt: receipt}
	_, err := pb.NewKeyServiceClient(tenant.KMC).LodgeHeads(t.Context(), req)
	Check(t, err)
}

func firstHead(key *bls.SecretKey, name string, shards volume.Shards) *volume.SignedHead {
	head := volumetest.New(key, "acme", name).Commit().Head.Head
	head.Params = volume.DefaultParams().SpreadOver(shards)
	return Must(head.Sign(key))
}

func TestAServerReadsOnlyTheHeadsOfItsOwnVolumes(t *testing.T) {
	servers := Start(t, store.Options{})
	tenant := Enroll(t, servers, pki.Tenant, "acme")
	holder := Enroll(t, servers, pki.Server, "holder")
	other := Enroll(t, servers, pki.Server, "other")
	shards := volume.Shards{Data: 2, Parity: 1}
	single := firstHead(tenant.Key, "single", volume.Shards{})
	sharded := firstHead(tenant.Key, "sharded", shards)
	forged := firstHead(bls.NewSecretKey([32]byte{}), "sharded", shards)
	for _, head := range []*volume.SignedHead{single, sharded} {
		lodge(t, tenant, head, Must(holder.Endorse(pki.Receipt(head.Hash))))
	}

	for name, c := range map[string]struct {
		caller *Party
		head   *volume.SignedHead
		shown  []byte
		want   string
	}{
		"the holder":                       {holder, single, nil, "head"},
		"a stranger":                       {other, single, nil, "refusal"},
		"a stranger who has seen a head":   {other, single, single.Bytes, "refusal"},
		"a stranger to the cluster":        {other, sharded, nil, "refusal"},
		"a node of another volume":         {other, sharded, single.Bytes, "refusal"},
		"a stranger with a head it forged": {other, sharded, forged.Bytes, "refusal"},
		"another node":                     {other, sharded, sharded.Bytes, "hash"},
	} {
		resp, err := pb.NewKeyServiceClient(c.caller.KMC).GetHead(t.Context(), &pb.GetHeadRequest{Volume: refOf(c.head), KnownHead: c.shown})
		got := "something else"
		switch {
		case status.Code(err) == codes.PermissionDenied:
			got = "refusal"
		case bytes.Equal(resp.GetHead(), c.head.Bytes):
			got = "head"
		case len(resp.GetHead()) == 0 && resp.GetVersion() == 1 && bytes.Equal(resp.GetHash(), c.head.Hash[:]):
			got = "hash"
		}
		if got != c.want {
			t.Errorf("%s gets a %s, want a %s: %v, %v", name, got, c.want, resp, err)
		}
	}
}

func TestTheKMCKeepsOnlyWhatItChecked(t *testing.T) {
	servers := Start(t, store.Options{})
	tenant := Enroll(t, servers, pki.Tenant, "acme")
	server := Enroll(t, servers, pki.Server, "holder")
	for name, pad := range Paddings {
		head := firstHead(tenant.Key, name, volume.Shards{})
		receipt := Must(server.Endorse(pki.Receipt(head.Hash)))
		pad(receipt, 1<<20)
		lodge(t, tenant, head, receipt)

		kept := Must(pb.NewKeyServiceClient(tenant.KMC).GetHead(t.Context(), &pb.GetHeadRequest{Volume: refOf(head)})).GetReceipt()
		if len(kept.ProtoReflect().GetUnknown()) > 0 || !bytes.Equal(kept.GetCertificate(), server.Certificate().Raw) {
			t.Errorf("the KMC passes on padding in the %s", name)
		}
	}
}

func TestTheKMCAgesAVersionByItsOwnClock(t *testing.T) {
	servers := Start(t, store.Options{})
	tenant := Enroll(t, servers, pki.Tenant, "acme")
	server := Enroll(t, servers, pki.Server, "holder")
	head := firstHead(tenant.Key, "default", volume.Shards{})
	head.Time = time.Unix(0, 0)
	head = Must(head.Sign(tenant.Key))
	lodge(t, tenant, head, Must(server.Endorse(pki.Receipt(head.Hash))))
	aged := func(seconds uint64) uint64 {
		req := &pb.GetHeadRequest{Volume: refOf(head), AgeSeconds: seconds}
		return Must(pb.NewKeyServiceClient(tenant.KMC).GetHead(t.Context(), req)).GetAgedVersion()
	}

	for _, seconds := range []uint64{24 * 3600, 1 << 63} {
		if got := aged(seconds); got != 0 {
			t.Errorf("version %d, which has just come, is %d seconds old", got, seconds)
		}
	}
	Eventually(t, "the version is a second old", func() bool { return aged(1) == 1 })
}
