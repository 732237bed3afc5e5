package client_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// failures are the ways to fail a challenge that name no damage.
var failures = map[string]func(honest []byte) ([]byte, error){
	"a false answer": func(honest []byte) ([]byte, error) { return honest[:len(honest)-1], nil },
	"a denial":       func([]byte) ([]byte, error) { return nil, status.Error(codes.NotFound, "no such version") },
}

func TestAStallDoesNotUndoAFailedChallenge(t *testing.T) {
	for name, fail := range failures {
		t.Run(name, func(t *testing.T) {
			f := setUp(t)
			f.put("file", blocksOf(1, 2))
			f.put("file", blocksOf(3, 4))
			var asked atomic.Int32
			a := f.through(&cheat{answer: func(_ context.Context, _ *pb.ProveRequest, honest []byte) ([]byte, error) {
				switch asked.Add(1) {
				case 1:
					return fail(honest)
				case 2:
					return nil, status.Error(codes.Unavailable, "not now")
				}
				return honest, nil
			}}, 0)
			// Any three of the four blocks take a challenge for each version.
			a.requireVerdict(client.Damaged, client.AuditOptions{AllVersions: true, Confidence: 0.85, Loss: 0.5})
		})
	}
}

func TestDamageInOneVersionDoesNotHideAFailureInAnother(t *testing.T) {
	for name, fail := range failures {
		t.Run(name, func(t *testing.T) {
			f := setUp(t)
			f.put("file", blocksOf(1, 2))
			f.put("file", blocksOf(3, 4))
			f.flip("file", 0)
			a := f.through(&cheat{answer: func(_ context.Context, req *pb.ProveRequest, honest []byte) ([]byte, error) {
				if req.GetVersion() == 1 {
					return fail(honest)
				}
				return honest, nil
			}}, 0)
			if got := a.requireVerdict(client.Damaged, allInFull).DamagedVersions; got != "1-2" {
				t.Errorf("damage is on record for the versions %q", got)
			}
			f.flip("file", 0)
			f.spoiled = false
			if got := a.requireVerdict(client.Intact, full).DamagedVersions; got != "1" {
				t.Errorf("after the latest is healed, damage is on record for the versions %q", got)
			}
		})
	}
}

func TestAFullAuditDoesNotClearWhatAGetFoundMeanwhile(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 200*block))
	f.through(onAnswer(func(b []byte) []byte { return b[:len(b)-1] }), 0).requireVerdict(client.Damaged, full)
	f.through(onAnswer(func(proof []byte) []byte {
		f.flip("file", 0)
		if _, err := f.read("file", client.GetOptions{}); !errors.Is(err, client.ErrDamaged) {
			t.Errorf("got %v", err)
		}
		return proof
	}), 0).requireVerdict(client.Intact, full)
	left := filepath.Join(t.TempDir(), "agent")
	Check(t, os.CopyFS(left, os.DirFS(f.dir)))
	f.requireVerdict(client.Damaged, oneBlock)

	// Nor does it keep the next put from offering every block again.
	openAgent(t, left, client.Options{}).put("file", random(1, 200*block))
	f.spoiled = false
	f.requireVerdict(client.Intact, full)
}

func TestARecoveryDoesNotLaunderADamagedVersion(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 200*block))
	f.flip("file", 0)
	toFirst := f.backUp()
	f.put("file", blocksOf(2))
	f.requireVerdict(client.Damaged, allInFull)
	f.requireVerdict(client.Intact, oneBlock)
	toFirst()
	Must(f.Recover(t.Context(), client.RecoverOptions{Adopt: true}))
	f.requireVerdict(client.Damaged, oneBlock)
}

// The positions that the agent remembers are of a version 2 that is not the volume's any more.
func TestAuditsGoOnAfterARecoveryGivesUpThePin(t *testing.T) {
	for name, before := range map[string]func(*fixture){
		"a walk": func(f *fixture) { f.requireVerdict(client.Intact, walking(20)) },
		"an unanswered challenge": func(f *fixture) {
			f.through(stalling(isListed), 0).requireVerdict(client.Unreachable, walking(20))
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := setUp(t)
			f.put("file", blocksOf(1))
			other := f.newAgent(t)
			toFirst := f.backUp()
			Check(t, f.KMC.Stop())
			f.put("file", random(2, 60*block))
			before(f)
			toFirst()
			Check(t, f.StartKMC(t.Context()))
			other.put("file", blocksOf(3, 4))
			Must(f.Recover(t.Context(), client.RecoverOptions{Adopt: true}))
			f.requireVerdict(client.Intact, walking(20))
		})
	}
}

func isListed(c challenge.Challenge) bool { return len(c.Blocks) > 0 }

func TestAGetIsNoVerdictIfAnExpiryCannotBeLearnt(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 200*block))
	f.keepOnly(1)
	f.flip("file", 0)
	var asked atomic.Int32
	a := f.through(&cheat{reply: func(_, resp any) error {
		if _, isHeads := resp.(*pb.GetHeadsResponse); isHeads && asked.Add(1) > 1 {
			return status.Error(codes.Unavailable, "not now")
		}
		return nil
	}}, 0)
	if _, err := a.read("file", client.GetOptions{}); !errors.Is(err, client.ErrUnreachable) || errors.Is(err, client.ErrDamaged) {
		t.Errorf("got %v", err)
	}
	f.requireVerdict(client.Damaged, oneBlock)
}
