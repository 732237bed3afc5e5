package client_test

import (
	"sync"
	"testing"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func onlyUnanswered(t *testing.T, result *client.AuditResult) client.Unanswered {
	t.Helper()
	if len(result.Unanswered) != 1 || result.Unanswered[0].Version != 2 {
		t.Fatalf("on record is %+v, want one challenge of version 2", result.Unanswered)
	}
	return result.Unanswered[0]
}

func TestAnUnansweredChallengeOutlastsItsVersion(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 20*block))
	f.keepOnly(1)
	if u := onlyUnanswered(t, f.through(stalling(anyChallenge), 0).requireVerdict(client.Unreachable, oneBlock)); !u.Expired.IsZero() {
		t.Errorf("while the version is kept: %+v", u)
	}
	f.put("other", random(2, 20*block))

	// Answers to samples alone, or about other files, do not settle it.
	samplesOnly := f.through(stalling(func(c challenge.Challenge) bool { return c.Samples == 0 }), 0)
	named := oneBlock
	named.Names = []string{"other"}
	for _, options := range []client.AuditOptions{named, oneBlock, oneBlockOfAll} {
		result := samplesOnly.requireVerdict(client.Unreachable, options)
		if u := result.Unanswered[0]; u.Version != 2 || u.Expired.IsZero() || !u.Settled.IsZero() {
			t.Errorf("%+v: %+v", options, u)
		}
	}
	if u := onlyUnanswered(t, f.requireVerdict(client.Intact, named)); !u.Settled.IsZero() {
		t.Errorf("one file has settled %+v", u)
	}

	// The server was honest, so one full audit is its way back. The record stays.
	var asked tally
	honest := f.through(asked.server(), 0)
	for range 2 {
		if u := onlyUnanswered(t, honest.requireVerdict(client.Intact, oneBlock)); u.Settled.IsZero() {
			t.Errorf("got %+v", u)
		}
	}
	for position, times := range asked.listed {
		if times != 1 {
			t.Errorf("%s was challenged %d times", position, times)
		}
	}
	if len(asked.listed) != 40 {
		t.Errorf("%d of 40 blocks were challenged", len(asked.listed))
	}
}

func TestAServerThatWasDownOwesNothing(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 20*block))
	f.keepOnly(1)
	f.offline(func() { f.requireVerdict(client.Unreachable, oneBlock) })
	f.put("file", random(2, 20*block))
	if result := f.requireVerdict(client.Intact, oneBlock); len(result.Unanswered) > 0 || result.ProofBytes > 4000 {
		t.Errorf("got %+v", result)
	}
}

func TestAuditsAtOnceKeepEachOthersUnansweredChallenges(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 20*block))
	inner := f.through(stalling(anyChallenge), 0)
	auditMeanwhile := sync.OnceFunc(func() { _, _ = inner.Audit(t.Context(), oneBlock) })
	outer := f.through(stalling(func(challenge.Challenge) bool {
		auditMeanwhile()
		return true
	}), 0)
	outer.requireVerdict(client.Unreachable, oneBlock)

	seeds := map[[32]byte]bool{}
	result := Must(f.through(stalling(func(c challenge.Challenge) bool {
		seeds[c.Seed] = true
		return false
	}), 0).Audit(t.Context(), oneBlock))
	if len(seeds) != 3 || len(result.Unanswered) > 0 {
		t.Errorf("%d challenges were put, and %+v are left", len(seeds), result.Unanswered)
	}
}
