package client_test

import (
	"testing"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// withOldDamage has damage on record in version 1 alone. Version 2 is large.
func withOldDamage(t *testing.T) *fixture {
	f := setUp(t)
	f.put("file", blocksOf(1, 2))
	f.flip("file", 0)
	f.put("file", random(3, 200*block))
	f.requireVerdict(client.Damaged, allInFull)
	f.requireVerdict(client.Intact, oneBlock)
	return f
}

func TestASampleDoesNotPassKnownDamageThatAPutHasReused(t *testing.T) {
	f := withOldDamage(t)
	claimsAll := onReply(func(r *pb.FindMissingResponse) { clear(r.Missing) })
	f.through(claimsAll, 0).put("copy", blocksOf(1, 2))
	f.requireVerdict(client.Damaged, oneBlock)
}

func TestAnotherAgentsRecoveryDoesNotLaunderADamagedVersion(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 200*block))
	f.flip("file", 0)
	toFirst := f.backUp()
	f.put("file", blocksOf(2))
	auditor := f.grantedAuditor()
	auditor.requireVerdict(client.Damaged, allInFull)
	toFirst()
	Must(f.Recover(t.Context(), client.RecoverOptions{Adopt: true}))
	auditor.requireVerdict(client.Damaged, oneBlock)
}

func TestOldDamageCostsALaterVersionOnlyItsNewBlocks(t *testing.T) {
	f := withOldDamage(t)
	f.put("new", blocksOf(4, 5, 6))
	for _, want := range []int{3, 0} {
		var asked tally
		got := f.through(asked.server(), 0).requireVerdict(client.Intact, oneBlock)
		if len(asked.listed) != want || got.DamagedVersions != "1" {
			t.Errorf("want %d blocks listed, got %v and %+v", want, asked.listed, got)
		}
	}
}
