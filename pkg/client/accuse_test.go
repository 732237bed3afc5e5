package client_test

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// oneBlock samples so little that it all but never finds damage by itself.
var oneBlock = client.AuditOptions{Confidence: 0.001, Loss: 0.5}

// beforeChallenge is an honest server, at which happen runs just before the nth challenge arrives.
func beforeChallenge(n int32, happen func()) *cheat {
	var seen atomic.Int32
	return &cheat{hear: func(req any) {
		if _, isChallenge := req.(*pb.ProveRequest); isChallenge && seen.Add(1) == n {
			happen()
		}
	}}
}

// stalling gives no answer to the challenges that match.
func stalling(matches func(challenge.Challenge) bool) *cheat {
	return &cheat{answer: func(_ context.Context, req *pb.ProveRequest, honest []byte) ([]byte, error) {
		var c challenge.Challenge
		if err := c.UnmarshalBinary(req.GetChallenge()); err != nil {
			return nil, err
		}
		if matches(c) {
			return nil, status.Error(codes.Unavailable, "not now")
		}
		return honest, nil
	}}
}

func anyChallenge(challenge.Challenge) bool { return true }

func (f *fixture) keepOnly(versions uint64) {
	Must(f.SetRetention(f.t.Context(), client.Retention{Versions: versions}))
}

// replaceAndCollect has another agent replace "file", and the server delete what that lets go.
func (f *fixture) replaceAndCollect() func() {
	other := f.newAgent(f.t)
	return func() {
		other.put("file", random(99, 5*block))
		Must(other.Collect(f.t.Context()))
	}
}

func TestExpiryDuringAnyChallengeIsNoDamage(t *testing.T) {
	nothing := func(*fixture) {}
	stall := func(f *fixture) { f.through(stalling(anyChallenge), 0).requireVerdict(client.Unreachable, oneBlock) }
	falseAlarm := func(f *fixture) {
		f.through(onAnswer(func(b []byte) []byte { return b[:len(b)-1] }), 0).requireVerdict(client.Damaged, oneBlock)
	}
	healedDamage := func(f *fixture) {
		f.flip("file", block)
		f.requireVerdict(client.Damaged, full)
		f.flip("file", block)
		f.spoiled = false
	}
	for name, c := range map[string]struct {
		before  func(*fixture)
		options client.AuditOptions
		nth     int32
	}{
		"a sample":                {nothing, oneBlock, 1},
		"a repeated challenge":    {stall, oneBlock, 1},
		"the sample after it":     {stall, oneBlock, 2},
		"a full recheck":          {falseAlarm, oneBlock, 1},
		"a recheck of a block":    {healedDamage, oneBlock, 1},
		"a recheck of a file":     {healedDamage, oneBlock, 2},
		"a share of a walk":       {nothing, walking(3), 2},
		"the sample after checks": {healedDamage, oneBlock, 4},
	} {
		t.Run(name, func(t *testing.T) {
			f := setUp(t)
			f.put("file", random(1, 8*block))
			f.keepOnly(1)
			c.before(f)
			f.through(beforeChallenge(c.nth, f.replaceAndCollect()), 0).requireVerdict(client.Intact, c.options)
			if latest := f.requireVerdict(client.Intact, oneBlock).Version; latest != 3 {
				t.Errorf("nothing expired: the latest version is %d", latest)
			}
		})
	}
}

// spoilingOnce spoils the proof in the first answer, and calls happen before the bisection goes on.
func spoilingOnce(happen func()) *cheat {
	var once sync.Once
	c := beforeChallenge(2, happen)
	c.answer = func(_ context.Context, _ *pb.ProveRequest, honest []byte) ([]byte, error) {
		once.Do(func() { honest[len(honest)-60] ^= 1 })
		return honest, nil
	}
	return c
}

func TestExpiryDuringABisectionIsNoDamage(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 8*block))
	f.keepOnly(1)
	if result := f.through(spoilingOnce(f.replaceAndCollect()), 0).requireVerdict(client.Intact, full); result.Version != 3 || len(result.Damage) > 0 {
		t.Errorf("got %+v", result)
	}
}

func TestAMissingVersionIsNoVerdictIfItsExpiryCannotBeLearnt(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 4*block))
	f.keepOnly(1)
	var down atomic.Bool
	expire := f.replaceAndCollect()
	c := beforeChallenge(1, func() {
		expire()
		down.Store(true)
	})
	c.reply = func(any, any) error {
		if down.Load() {
			return status.Error(codes.Unavailable, "it is shutting down")
		}
		return nil
	}
	f.through(c, 0).requireVerdict(client.Unreachable, oneBlock)
	f.requireVerdict(client.Intact, oneBlock)
}

// The damaged block is in the challenged version, and in one that is kept but is not the latest.
func TestExpiryShedsNoDamageThatIsStillKept(t *testing.T) {
	prepare := func(t *testing.T) (f *fixture, expire func()) {
		f = setUp(t)
		f.put("file", random(1, 200*block))
		f.keepOnly(2)
		f.flip("file", 7*block)
		other := f.newAgent(t)
		return f, func() {
			other.put("more", []byte("more"))
			Must(other.Remove(t.Context(), "file"))
		}
	}
	requireFound := func(t *testing.T, result *client.AuditResult) {
		t.Helper()
		if d := result.Damage; len(d) != 1 || d[0].Name != "file" || d[0].Offset != 7*block {
			t.Errorf("got %+v", d)
		}
	}
	t.Run("by stalling until the next audit", func(t *testing.T) {
		f, expire := prepare(t)
		f.through(stalling(anyChallenge), 0).requireVerdict(client.Unreachable, oneBlock)
		expire()
		requireFound(t, f.requireVerdict(client.Damaged, oneBlock))
	})
	t.Run("by holding the challenge back", func(t *testing.T) {
		f, expire := prepare(t)
		requireFound(t, f.through(beforeChallenge(1, expire), 0).requireVerdict(client.Damaged, oneBlock))
	})
	t.Run("by admitting it late", func(t *testing.T) {
		f, expire := prepare(t)
		once := sync.OnceFunc(expire)
		late := onAnswer(func(b []byte) []byte {
			once()
			return b
		})
		requireFound(t, f.through(late, 0).requireVerdict(client.Damaged, full))
	})
	t.Run("by stalling a walk", func(t *testing.T) {
		f, expire := prepare(t)
		listed := func(c challenge.Challenge) bool { return len(c.Blocks) > 0 }
		if _, err := f.through(stalling(listed), 0).Audit(t.Context(), walking(3)); errors.Is(err, client.ErrDamaged) {
			return // the sample of one block has hit the damage
		}
		expire()
		requireFound(t, f.requireVerdict(client.Damaged, oneBlock))
	})
}

func TestLimitOfExpiriesUnderAnAudit(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("first"))
	f.keepOnly(1)
	other := f.newAgent(t)
	var challenges atomic.Int32
	churning := f.through(&cheat{hear: func(req any) {
		if _, isChallenge := req.(*pb.ProveRequest); isChallenge {
			other.put("file", []byte{byte(challenges.Add(1))})
		}
	}}, 0)
	churning.requireVerdict(client.Unreachable, full)
	if got := challenges.Load(); got != 2*100 {
		t.Errorf("two attempts took %d challenges", got)
	}
}

func TestARetentionThatBeginsDuringAReadMayExplainALoss(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	writer := f.newAgent(t)
	var hasExpired atomic.Bool
	reader := f.through(&cheat{reply: func(_, resp any) error {
		if hasExpired.Load() {
			return status.Error(codes.Unavailable, "down")
		}
		if nodes, ok := resp.(*pb.GetNodesResponse); ok {
			writer.put("file", []byte("two"))
			Must(writer.SetRetention(t.Context(), client.Retention{Versions: 1}))
			clear(nodes.GetNodes()) // as after a restart and a collection
			hasExpired.Store(true)
		}
		return nil
	}}, 0)
	if _, err := reader.read("file", client.GetOptions{}); !errors.Is(err, client.ErrUnreachable) {
		t.Errorf("got %v", err)
	}
}
