package client_test

import (
	"context"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// In these tests something changes in the middle of one command.

// The server hides version 2, which is damaged, while the KMC is down. It breaks off its answer
// once the KMC is back.
func TestARetriedAuditIsOfTheVersionThatTheKMCConfirms(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 4*block))
	f.newAgent(t).put("file", random(2, 4*block))
	f.flip("file", block)
	Check(t, f.KMC.Stop())
	var isRetry atomic.Bool
	c := new(cheat)
	c.reply = func(_, resp any) error {
		if r, ok := resp.(*pb.GetHeadsResponse); ok && !isRetry.Load() {
			r.Heads = r.Heads[:1]
			r.Receipt = Must(c.identity.Endorse(pki.Receipt(Must(volume.ParseHead(r.Heads[0])).Hash)))
		}
		return nil
	}
	c.answer = func(_ context.Context, _ *pb.ProveRequest, honest []byte) ([]byte, error) {
		if isRetry.Swap(true) {
			return honest, nil
		}
		Check(t, f.StartKMC(t.Context()))
		return nil, status.Error(codes.Unavailable, "not now")
	}
	if result := f.through(c, 0).requireVerdict(client.Damaged, full); result.Version != 2 {
		t.Errorf("the verdict is about version %d", result.Version)
	}
}

// meetConflict has the KMC refuse the agent's version 2, and go down before it shows its own.
// The agent that it returns can't reach the KMC any more.
func (f *fixture) meetConflict() *agent {
	t := f.t
	other := f.newAgent(t)
	other.requireVerdict(client.Intact, full)
	toFirst := f.backUp()
	// While the KMC is down, the server acknowledges two versions 2.
	Check(t, f.KMC.Stop())
	f.put("file", []byte("two, ours"))
	toOurs := f.backUp()
	toFirst()
	other.reopen().put("file", []byte("two, theirs"))
	toOurs()
	Check(t, f.StartKMC(t.Context()))

	var isDown atomic.Bool
	a := f.throughKMC(func(call *ProxiedCall) ([]proto.Message, error) {
		if isDown.Load() {
			return nil, status.Error(codes.Unavailable, "down")
		}
		if call.Method == "LodgeHeads" {
			other.reopen().requireVerdict(client.Rollback, full) // which lodges its pin
			isDown.Store(true)
		}
		return call.Forward(f.KMC.Address)
	})
	a.requireVerdict(client.Unreachable, full)
	return a
}

func TestAnAgentSaysThatARestoredKMCHasForgottenAConflict(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	restoreKMC := f.backUpKMC()
	f.meetConflict()
	restoreKMC()
	Must(f.newAgent(t).names("")) // which brings the KMC up to the agent's pin
	f.requireVerdict(client.Intact, full)
	if !f.warned("could not check") {
		t.Errorf("the warnings are %q", f.warnings)
	}
}

func TestAConflictAtTheKMCOutlastsItsOutage(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	a := f.meetConflict()
	a.requireVerdict(client.Unreachable, full)
	a.requireContent("file", 2, []byte("two, ours"))

	f.reopen().requireVerdict(client.Rollback, full)

	// The KMC goes down again as soon as the recovery has read its heads.
	var hasListed atomic.Bool
	a = f.throughKMC(func(call *ProxiedCall) ([]proto.Message, error) {
		if call.Method == "ListHeads" {
			hasListed.Store(true)
		} else if hasListed.Load() {
			return nil, status.Error(codes.Unavailable, "down")
		}
		return call.Forward(f.KMC.Address)
	})
	Must(a.Recover(t.Context(), client.RecoverOptions{Adopt: true}))
	a.requireVerdict(client.Intact, full)
}

// A repair clears the first damage from the record while the get goes on.
func TestAGetRecordsDamageThatComesAfterARepair(t *testing.T) {
	f := setUp(t)
	content := random(1, 200*block) // a batch, and a shorter one
	f.put("file", content)
	f.flip("file", 0)
	repaired := make(chan struct{})
	slow := f.through(&cheat{hear: func(req any) {
		if r, ok := req.(*pb.GetBlocksRequest); ok && len(r.GetIds()) < 50 {
			<-repaired
		}
	}}, 0)
	out := &hook{run: func() {
		defer close(repaired)
		source := filepath.Join(folder(t, map[string][]byte{"file": content}), "file")
		Must(f.Repair(t.Context(), source, "file", client.RepairOptions{}))
		f.requireVerdict(client.Intact, full)
		f.flip("file", 199*block)
	}}
	got, err := slow.GetWriter(t.Context(), "file", out, client.GetOptions{Salvage: true})
	if len(got.Damage) != 2 {
		t.Fatalf("got %v, %v", got.Damage, err)
	}
	f.requireVerdict(client.Damaged, oneBlock)
}

// The first audit has a signed admission of the loss, and waits for the server's heads.
func TestASampleHeedsDamageThatARunningAuditHasFound(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 400*block))
	f.flip("file", 0)
	var isAnswered atomic.Bool
	var once sync.Once
	var sampled *client.AuditResult
	a := f.through(&cheat{hear: func(req any) {
		switch req.(type) {
		case *pb.ProveRequest:
			isAnswered.Store(true)
		case *pb.GetHeadsRequest:
			if isAnswered.Load() {
				once.Do(func() { sampled, _ = f.Audit(t.Context(), oneBlock) })
			}
		}
	}}, 0)
	a.requireVerdict(client.Damaged, full)
	if sampled == nil || sampled.Verdict != client.Damaged {
		t.Errorf("the sample: %+v", sampled)
	}
}

func TestALapseIsNotSettledByProofsFromBeforeIt(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 400*block))
	f.keepOnly(1)
	other := f.newAgent(t)
	f.through(stalling(anyChallenge), 0).requireVerdict(client.Unreachable, oneBlock)
	other.put("x", []byte("x")) // so the next audit checks all in full before its sample
	var once sync.Once
	c := &cheat{answer: func(_ context.Context, req *pb.ProveRequest, honest []byte) ([]byte, error) {
		var c challenge.Challenge
		Check(t, c.UnmarshalBinary(req.GetChallenge()))
		if c.Samples > 0 {
			once.Do(func() { // a loss, a proof that fails, and an expiry
				f.flip("file", 9*block)
				honest[len(honest)-60] ^= 1
				other.put("y", []byte("y"))
			})
		}
		return honest, nil
	}}
	f.through(c, 0).requireVerdict(client.Damaged, oneBlock)
}
