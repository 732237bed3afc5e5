package client_test

import (
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// serverAnswers returns a function that asks the server, and nobody else, as the auditor "watchdog".
func (f *fixture) serverAnswers() func(volume string) codes.Code {
	server := pb.NewStorageServiceClient(Enroll(f.t, f.Servers, pki.Auditor, "watchdog").CSS)
	return func(volume string) codes.Code {
		_, err := server.GetHeads(f.t.Context(), &pb.GetHeadsRequest{Volume: &pb.VolumeRef{Tenant: acme.Tenant, Volume: volume}})
		return status.Code(err)
	}
}

func TestAServerThatRestartsWithoutTheKMCGivesAuditorsNoVerdict(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 2*block))
	auditor := f.grantedAuditor()
	auditor.requireVerdict(client.Intact, full)
	Check(t, f.KMC.Stop())
	auditor.requireVerdict(client.Intact, full)
	f.offline(func() {})
	auditor.requireVerdict(client.Unreachable, full)

	Check(t, f.StartKMC(t.Context()))
	Eventually(t, "the auditor is let in again", func() bool { return auditError(auditor)() == nil })
}

func TestAGrantThatTheServerHasNotHeardOfIsNotDenied(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("text"))
	ask := f.serverAnswers()
	if code := ask(acme.Volume); code != codes.PermissionDenied {
		t.Fatalf("without a grant: %v", code)
	}
	Check(t, f.Grant(t.Context(), "watchdog", time.Now().Add(time.Hour)))
	Check(t, f.KMC.Stop())
	if code := ask(acme.Volume); code != codes.Unavailable {
		t.Fatalf("with a grant, and the KMC down: %v", code)
	}
}

func TestAGrantThatTheServerCannotCheckIsNotDenied(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("text"))
	// The grant is signed with a key that the server has not needed yet.
	Must(pb.NewKeyServiceClient(Enroll(t, f.Servers, pki.Tenant, acme.Tenant).KMC).RotateKey(t.Context(), &pb.RotateKeyRequest{Epoch: 2}))
	Check(t, f.Grant(t.Context(), "watchdog", time.Now().Add(time.Hour)))
	k := f.falsifyKMC()
	ask := f.serverAnswers()

	k.answer(func(req any, honest func() (any, error)) (any, error) {
		if _, ok := req.(*pb.GetTenantKeysRequest); ok {
			return nil, status.Error(codes.Unavailable, "going down")
		}
		return honest()
	})
	if code := ask(acme.Volume); code != codes.Unavailable {
		t.Errorf("without the key: %v", code)
	}
	if code := ask("other"); code != codes.PermissionDenied {
		t.Errorf("for a volume without a grant: %v", code)
	}

	f.offline(func() {})
	k.beHonest()
	ask = f.serverAnswers()
	k.answer(func(any, func() (any, error)) (any, error) {
		return nil, status.Error(codes.Internal, "a failing disk")
	})
	if code := ask(acme.Volume); code != codes.Unavailable {
		t.Errorf("with a failing KMC: %v", code)
	}
	k.beHonest()
	if code := ask(acme.Volume); code != codes.OK {
		t.Errorf("with a sound KMC: %v", code)
	}
}

func TestARevocationOutlastsTheKMCEvenIfTheAuditorWasIdle(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("text"))
	Check(t, f.Grant(t.Context(), "watchdog", time.Now().Add(time.Hour)))
	k := f.falsifyKMC()
	ask := f.serverAnswers()
	if code := ask(acme.Volume); code != codes.OK {
		t.Fatalf("with a grant: %v", code)
	}
	Check(t, f.reopen().Revoke(t.Context(), "watchdog"))

	// The KMC tells a server that asks of its own accord, once, and is then down.
	told := make(chan struct{})
	var once sync.Once
	k.answer(func(req any, honest func() (any, error)) (resp any, err error) {
		err = status.Error(codes.Unavailable, "down")
		if _, ok := req.(*pb.ListGrantsRequest); ok {
			once.Do(func() {
				resp, err = honest()
				close(told)
			})
		}
		return resp, err
	})
	select {
	case <-told:
	case <-time.After(30 * time.Second):
		t.Fatal("the server does not ask about an idle auditor's grants")
	}
	if code := ask(acme.Volume); code != codes.Unavailable {
		t.Fatalf("after the revocation: %v", code)
	}
}
