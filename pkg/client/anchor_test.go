package client_test

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func TestAPaddedReceiptDoesNotHoldTheKMCBack(t *testing.T) {
	for name, pad := range Paddings {
		t.Run(name, func(t *testing.T) {
			f := setUp(t)
			f.put("file", []byte("one"))
			toFirst := f.backUp()
			// The response just fits into a message. With a head beside it, the receipt would not.
			padded := f.through(onReply(func(r *pb.CommitResponse) { pad(r.GetReceipt(), 4<<20-64-proto.Size(r)) }), 0)
			if put := padded.put("file", []byte("two")); !put.Fresh {
				t.Errorf("the KMC did not get the version: %q", padded.warnings)
			}
			toFirst()
			f.newAgent(t).requireVerdict(client.Rollback, full)
		})
	}
}

func TestAServerCannotWithholdTheFirstVersions(t *testing.T) {
	f := setUp(t)
	Check(t, f.KMC.Stop())
	f.put("file", []byte("one"))
	f.put("file", []byte("two"))
	Check(t, f.StartKMC(t.Context()))
	newcomer := &fixture{Servers: f.Servers, agent: f.newAgent(t)}
	withholding := newcomer.through(onReply(func(r *pb.GetHeadsResponse) { r.Heads = r.GetHeads()[len(r.GetHeads())-1:] }), 0)
	result, err := withholding.Audit(t.Context(), full)
	if result == nil || result.Verdict != client.Damaged || !strings.Contains(err.Error(), "withholds the versions before 2") {
		t.Errorf("got %+v, %v", result, err)
	}
}

func TestNoVerdictWithoutAnAnchor(t *testing.T) {
	for _, name := range []string{"to the first version", "to nothing"} {
		t.Run(name, func(t *testing.T) {
			f := setUp(t)
			rollBack := f.backUp()
			f.put("file", []byte("one"))
			if name != "to nothing" {
				rollBack = f.backUp()
			}
			f.put("file", []byte("two"))
			newcomer := f.newAgent(t)
			rollBack()
			Check(t, f.KMC.Stop())

			newcomer.requireVerdict(client.Unreachable, full)
			newcomer.requireVerdict(client.Unreachable, client.AuditOptions{Names: []string{"file"}})
			_, errGet := newcomer.read("file", client.GetOptions{})
			_, errLost := newcomer.read("file", client.GetOptions{Version: 2})
			_, errList := newcomer.names("")
			_, errLog := newcomer.Log(t.Context(), client.LogOptions{})
			_, errPut := newcomer.PutReader(t.Context(), bytes.NewReader(nil), "file", smallBlocks)
			for i, err := range []error{errGet, errLost, errList, errLog, errPut} {
				if !errors.Is(err, client.ErrUnreachable) {
					t.Errorf("case %d: got %v", i, err)
				}
			}
			if name != "to nothing" {
				newcomer.requireContent("file", 1, []byte("one")) // the data stays within reach
			}
			newcomer.requireVerdict(client.Unreachable, full) // none of that has made an anchor
			Check(t, f.StartKMC(t.Context()))
			newcomer.requireVerdict(client.Rollback, full)
		})
	}
}

func TestARollbackThatTheKMCShowedOutlastsTheKMC(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	toFirst := f.backUp()
	f.newAgent(t).put("file", []byte("two"))
	toSecond := f.backUp()
	toFirst()
	f.requireVerdict(client.Rollback, full)
	Check(t, f.KMC.Stop())
	f.requireVerdict(client.Rollback, full) // although the server has all that the pin reaches
	toSecond()
	f.requireVerdict(client.Intact, full)
}

func TestThePinIsPublishedWhateverTheServerDoes(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	toFirst := f.backUp()
	Check(t, f.KMC.Stop())
	f.put("file", []byte("two"))
	f.put("file", []byte("three"))
	toFirst()
	Check(t, f.StartKMC(t.Context()))
	f.requireVerdict(client.Rollback, full)
	f.newAgent(t).requireVerdict(client.Rollback, full)
}

// throughKMC returns the fixture's agent with a hand on its calls to the KMC.
func (f *fixture) throughKMC(handle func(*ProxiedCall) ([]proto.Message, error)) *agent {
	proxy := NewProxy(f.t, KMCIdentity(f.Servers), handle)
	proxy.Admit(f.dir)
	return openAgent(f.t, f.dir, client.Options{KMC: proxy.Address})
}

func TestAKMCThatRefusesAHeadIsNotDown(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	Check(t, f.Grant(t.Context(), "auditor", time.Now().Add(time.Hour)))
	dir := t.TempDir()
	token := Must(f.Token(pki.Party{Role: pki.Auditor, Name: "auditor"}))
	Must(client.Enroll(t.Context(), dir, client.EnrollOptions{KMC: f.KMC.Address, CSS: f.CSS.Address, Token: token}))
	auditor := openAgent(t, dir, client.Options{})
	auditor.Volume = auditor.client.VolumeOf(acme.Tenant, acme.Volume)

	for i, code := range []codes.Code{codes.Internal, codes.ResourceExhausted, codes.FailedPrecondition, codes.Unavailable} {
		a := f.throughKMC(func(call *ProxiedCall) ([]proto.Message, error) {
			if call.Method == "LodgeHeads" {
				return nil, status.Error(code, "the disk is full")
			}
			return call.Forward(f.KMC.Address)
		})
		behind := uint64(i + 1)
		put, err := a.PutReader(t.Context(), strings.NewReader(code.String()), "file", smallBlocks)
		if refused := code != codes.Unavailable; refused != (err != nil) || refused != errors.Is(err, client.ErrKMCRefused) || errors.Is(err, client.ErrUnreachable) {
			t.Errorf("%v: got %v", code, err)
		}
		if put == nil || put.Fresh || put.KMCBehind != behind {
			t.Fatalf("%v: got %+v", code, put)
		}
		a.requireContent("file", 0, []byte(code.String()))
		if got := Must(a.GetWriter(t.Context(), "file", io.Discard, client.GetOptions{})); got.KMCBehind != behind {
			t.Errorf("%v: a get says that the KMC is %d behind, not %d", code, got.KMCBehind, behind)
		}
		for _, party := range []*agent{a, auditor} {
			if got := party.requireVerdict(client.Intact, full); got.KMCBehind != behind {
				t.Errorf("%v: an audit says that the KMC is %d behind, not %d", code, got.KMCBehind, behind)
			}
		}
	}
	if got := f.requireVerdict(client.Intact, full); got.KMCBehind != 0 || !got.Fresh {
		t.Errorf("the KMC has not caught up: %+v", got.Snapshot)
	}
}
