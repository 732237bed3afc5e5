package client_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// walking samples one block, so that what it finds is the walk's doing.
func walking(blocks uint64) client.AuditOptions {
	return client.AuditOptions{Confidence: 0.001, Loss: 0.5, Walk: &client.Walk{Period: time.Hour, Every: time.Hour, Budget: (2 + blocks) * block}}
}

func TestAWalkCoversEverythingOnceAndResumes(t *testing.T) {
	f := setUp(t)
	files := numbered(10)
	files["big"] = random(1, 30*block)
	f.putPath(folder(t, files), "d")
	var blocks, small []uint64
	spy := &cheat{answer: func(_ context.Context, req *pb.ProveRequest, honest []byte) ([]byte, error) {
		var c challenge.Challenge
		err := c.UnmarshalBinary(req.GetChallenge())
		blocks, small = append(blocks, c.Blocks...), append(small, c.Small...)
		return honest, err
	}}
	for covered := uint64(8); covered <= 40; covered += 8 {
		restarted := f.through(spy, 0)
		if c := restarted.requireVerdict(client.Intact, walking(8)).Coverage; c.Covered != covered || c.Total != 40 || c.Behind != (covered < 40) || c.Completed.IsZero() != (covered < 40) {
			t.Fatalf("got %+v, want %d covered", c, covered)
		}
		cells := Must(f.BlockMaps(t.Context()))[0].Cells
		for i, cell := range cells {
			if (cell == client.Covered) != slices.Contains(blocks, uint64(i)) {
				t.Fatalf("the map is %v after the blocks %v", cells, blocks)
			}
		}
		f.put(fmt.Sprint("later-", covered), nil) // the pass stays with its version
	}
	if slices.IsSorted(blocks) || len(slices.Compact(slices.Sorted(slices.Values(blocks)))) != 30 || len(blocks) != 30 || len(small) != 10 {
		t.Errorf("walked the blocks %v and the small files %v", blocks, small)
	}
	if c := f.requireVerdict(client.Intact, walking(8)).Coverage; c.Covered != 8 || c.Version != 6 || c.Completed.IsZero() {
		t.Errorf("the next pass: %+v", c)
	}

	paced := walking(100)
	paced.Walk.Period = 4*time.Hour + time.Minute
	if c := f.requireVerdict(client.Intact, paced).Coverage; c.Covered != 8+32/4 || c.Behind {
		t.Errorf("with four turns left: %+v", c)
	}
	paced.Walk.Budget = block
	if _, err := f.Audit(t.Context(), paced); !errors.Is(err, client.ErrInvalid) {
		t.Errorf("a sample over the budget: %v", err)
	}
}

func TestKnownDamageOutlastsASampleThatMissesIt(t *testing.T) {
	f := setUp(t)
	source := folder(t, map[string][]byte{"big": random(1, 40*block)})
	f.putPath(source, "d")
	f.flip("d/big", 11*block)
	f.requireVerdict(client.Damaged, walking(40))
	tiny := client.AuditOptions{Confidence: 0.001, Loss: 0.5}
	for i := range 6 {
		if d := f.requireVerdict(client.Damaged, tiny).Damage; len(d) != 1 || d[0].Offset != 11*block {
			t.Fatalf("got %v", d)
		}
		if i%2 == 1 {
			f.put("other", []byte{byte(i)})
		}
	}
	Must(f.newAgent(t).Repair(t.Context(), source, "d", client.RepairOptions{}))
	f.requireVerdict(client.Intact, tiny)
	if r := f.requireVerdict(client.Intact, tiny); r.ProofBytes > 4000 {
		t.Errorf("still rechecking: %+v", r)
	}
	f.spoiled = false
}

func TestOnlyAFullAuditClearsKnownDamage(t *testing.T) {
	f := setUp(t)
	f.put("a", random(1, 80*block))
	f.put("clone", random(1, 80*block))
	f.flip("a", block)
	f.requireVerdict(client.Damaged, client.AuditOptions{Full: true, Names: []string{"a"}})
	tiny := client.AuditOptions{Confidence: 0.001, Loss: 0.5, Names: []string{"a"}}
	f.requireVerdict(client.Damaged, tiny)
	Must(f.Remove(t.Context(), "a"))
	tiny.Names = nil
	withholding := &cheat{reply: func(req, _ any) error {
		if _, ok := req.(*pb.GetNodesRequest); ok {
			return errors.New("no")
		}
		return nil
	}}
	if d := f.through(withholding, 0).requireVerdict(client.Damaged, tiny).Damage; d[0].Name != "clone" {
		t.Errorf("got %v", d)
	}
}

func TestAWalkDoesNotCountAShareThatBrokeOff(t *testing.T) {
	f := setUp(t)
	f.put("big", random(1, 40*block))
	cutting := &cheat{answer: func(_ context.Context, req *pb.ProveRequest, honest []byte) ([]byte, error) {
		var c challenge.Challenge
		if err := c.UnmarshalBinary(req.GetChallenge()); len(c.Blocks) == 0 {
			return honest, err
		}
		return honest[:len(honest)-20], nil
	}}
	if c := f.through(cutting, 0).requireVerdict(client.Damaged, walking(8)).Coverage; c.Covered != 0 {
		t.Errorf("got %+v", c)
	}
}

// The period alone would spread a pass over a thousand audits, and a version is kept for five.
func TestAWalkOutrunsTheExpiryOfVersions(t *testing.T) {
	for budget, isEnough := range map[uint64]bool{100: true, 5: false} {
		t.Run(fmt.Sprint(budget), func(t *testing.T) {
			f := setUp(t)
			f.put("big", random(1, 40*block))
			f.keepOnly(5)
			options := walking(budget)
			options.Walk.Period = 1000 * options.Walk.Every
			var coverage *client.Coverage
			for i := range 7 {
				coverage = f.requireVerdict(client.Intact, options).Coverage
				f.put("note", []byte{byte(i)})
			}
			if coverage.Completed.IsZero() == isEnough || coverage.Behind == isEnough {
				t.Errorf("got %+v", coverage)
			}
		})
	}
}
