package client_test

import (
	"errors"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// backUpKMC returns a function that puts the KMC's folder back to what it is now.
func (f *fixture) backUpKMC() (restore func()) {
	backup := filepath.Join(f.t.TempDir(), "backup")
	Check(f.t, f.KMC.Stop())
	Check(f.t, os.CopyFS(backup, os.DirFS(f.KMCDir())))
	Check(f.t, f.StartKMC(f.t.Context()))
	return func() {
		Check(f.t, f.KMC.Stop())
		Check(f.t, os.RemoveAll(f.KMCDir()))
		Check(f.t, os.CopyFS(f.KMCDir(), os.DirFS(backup)))
		Check(f.t, f.StartKMC(f.t.Context()))
	}
}

func TestARollbackThatTheKMCShowedOutlastsItsRestore(t *testing.T) {
	for _, name := range []string{"nothing since", "another history since"} {
		t.Run(name, func(t *testing.T) {
			f := setUp(t)
			f.put("file", []byte("one"))
			auditor := f.grantedAuditor()
			writer := f.newAgent(t)
			newcomer := f.newAgent(t)
			restoreKMC := f.backUpKMC()
			toFirst := f.backUp()
			writer.put("file", []byte("two"))
			writer.put("file", []byte("three"))
			toFirst()
			f.requireVerdict(client.Rollback, full)
			auditor.requireVerdict(client.Rollback, full)

			restoreKMC()
			if name == "another history since" {
				for i := range 3 {
					newcomer.put("file", []byte{byte(i)})
				}
			}
			for range 2 {
				f.requireVerdict(client.Rollback, full)
				auditor.requireVerdict(client.Rollback, full)
			}
			if _, err := f.Recover(t.Context(), client.RecoverOptions{}); !errors.Is(err, client.ErrRollback) {
				t.Errorf("a recovery that may give nothing up: %v", err)
			}
			Must(f.Recover(t.Context(), client.RecoverOptions{Adopt: true}))
			f.requireVerdict(client.Intact, full)
		})
	}
}

func TestARestoredKMCAccusesNoServerThatHasCaughtUp(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	writer := f.newAgent(t)
	restoreKMC := f.backUpKMC()
	writer.put("file", []byte("two"))
	f.offline(func() { f.requireVerdict(client.Unreachable, full) })
	restoreKMC()
	if got := f.requireVerdict(client.Intact, full); got.Version != 2 || got.KMCBehind != 0 {
		t.Errorf("got %+v", got)
	}
}

func TestAKMCsErrorIsNoRollback(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	a := f.throughKMC(func(*ProxiedCall) ([]proto.Message, error) { return nil, status.Error(codes.Aborted, "no") })
	if a.requireVerdict(client.Intact, full).Fresh {
		t.Error("the KMC has confirmed nothing")
	}
}

func TestARecoveryFromAKMCThatListsNoHeads(t *testing.T) {
	f := setUp(t)
	toNothing := f.backUp()
	f.newAgent(t).put("file", []byte("one"))
	toNothing()
	a := f.throughKMC(func(call *ProxiedCall) ([]proto.Message, error) {
		if call.Method == "ListHeads" {
			return []proto.Message{new(pb.ListHeadsResponse)}, nil
		}
		return call.Forward(f.KMC.Address)
	})
	if _, err := a.Recover(t.Context(), client.RecoverOptions{Adopt: true}); err == nil {
		t.Error("it has recovered without the lost heads")
	}
}

func TestAVolumeThatVanishesUnderAReadWithoutAnAnchor(t *testing.T) {
	f := setUp(t)
	f.newAgent(t).put("file", blocksOf(1, 2))
	f.flip("file", 0)
	Check(t, f.KMC.Stop())
	var asked atomic.Int32
	a := f.through(onReply(func(r *pb.GetHeadsResponse) {
		if asked.Add(1) > 1 {
			r.Heads = nil
		}
	}), 0)
	if _, err := a.read("file", client.GetOptions{Version: 1}); !errors.Is(err, client.ErrDamaged) {
		t.Errorf("got %v", err)
	}
}

func TestAHeadOfALaterReleaseAtTheKMCOutlastsItsOutage(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	f.throughKMC(func(call *ProxiedCall) ([]proto.Message, error) {
		responses, err := call.Forward(f.KMC.Address)
		if call.Method == "GetHead" && err == nil {
			responses[0].(*pb.GetHeadResponse).Head[1] = 99 // the format's version
		}
		return responses, err
	}).requireVerdict(client.Unreachable, full)
	Check(t, f.KMC.Stop())
	f.requireVerdict(client.Unreachable, full)
	Check(t, f.StartKMC(t.Context()))
	f.requireVerdict(client.Intact, full)
	if !f.warned("could not check") {
		t.Errorf("the warnings are %q", f.warnings)
	}
}
