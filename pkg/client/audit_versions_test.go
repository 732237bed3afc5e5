package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"go.etcd.io/bbolt"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

var (
	allInFull     = client.AuditOptions{AllVersions: true, Full: true}
	oneBlockOfAll = client.AuditOptions{AllVersions: true, Confidence: 0.001, Loss: 0.5}
)

// blocksOf returns content with one block for each seed.
func blocksOf(seeds ...byte) (content []byte) {
	for _, seed := range seeds {
		content = append(content, random(seed, block)...)
	}
	return content
}

// A tally is an honest server that counts what it is asked for.
type tally struct {
	mu sync.Mutex
	// listed counts each challenged position, by its kind and version.
	listed map[string]int
	nodes  atomic.Int64
}

func (c *tally) server() *cheat {
	c.listed = map[string]int{}
	return &cheat{
		answer: func(_ context.Context, req *pb.ProveRequest, honest []byte) ([]byte, error) {
			var asked challenge.Challenge
			err := asked.UnmarshalBinary(req.GetChallenge())
			c.mu.Lock()
			defer c.mu.Unlock()
			for _, position := range asked.Blocks {
				c.listed[fmt.Sprintf("block %d of version %d", position, req.GetVersion())]++
			}
			for _, position := range asked.Small {
				c.listed[fmt.Sprintf("small file %d of version %d", position, req.GetVersion())]++
			}
			return honest, err
		},
		reply: func(_, resp any) error {
			if r, ok := resp.(*pb.GetNodesResponse); ok {
				c.nodes.Add(int64(len(r.GetNodes())))
			}
			return nil
		},
	}
}

func requireDamage(t *testing.T, result *client.AuditResult, want ...string) {
	t.Helper()
	var got []string
	for _, d := range result.Damage {
		got = append(got, fmt.Sprintf("%s at %d in %s", d.Name, d.Offset/block, d.Versions))
	}
	if !slices.Equal(got, want) {
		t.Fatalf("the damage is %q, want %q", got, want)
	}
}

// oldDamage leaves a damaged block in "a" of the versions 1 and 2 and in "b" of version 4,
// and a damaged small file in the versions 2 to 4. Version 6 is the latest.
func (f *fixture) oldDamage() {
	f.put("a", blocksOf(1, 2, 3))
	f.put("note", []byte("first"))
	f.put("a", blocksOf(1, 4, 3))
	f.put("b", blocksOf(5, 5, 2))
	f.flip("b", 2*block)
	f.flip("note", 0)
	Must(f.Remove(f.t.Context(), "b", "note"))
	f.put("note", []byte("second"))
}

func TestDamageThatOnlyEarlierVersionsHave(t *testing.T) {
	f := setUp(t)
	f.oldDamage()
	for _, a := range []*agent{f.agent, f.grantedAuditor()} {
		a.requireVerdict(client.Intact, full)
		for version, want := range map[uint64]client.Verdict{1: client.Damaged, 3: client.Damaged, 5: client.Intact, 6: client.Intact} {
			if got := a.requireVerdict(want, client.AuditOptions{Version: version}).Version; got != version {
				t.Errorf("an audit of version %d is about %d", version, got)
			}
		}
		a.requireVerdict(client.Intact, client.AuditOptions{Version: 3, Names: []string{"a"}, Full: true})

		result := a.requireVerdict(client.Damaged, allInFull)
		requireDamage(t, result, "a at 1 in 1-2", "b at 2 in 4", "note at 0 in 2-4")
		if result.Version != 6 || result.Versions != 6 || result.BlocksChecked != 5 || result.SmallFilesChecked != 2 || !result.Complete {
			t.Errorf("got %+v", result)
		}
		requireDamage(t, a.requireVerdict(client.Damaged, client.AuditOptions{AllVersions: true, Names: []string{"b"}}), "b at 2 in 4")
	}
	for _, options := range []client.AuditOptions{{Version: 7}, {Version: 1, Names: []string{"b"}}, {AllVersions: true, Names: []string{"a", "c"}}} {
		if _, err := f.Audit(t.Context(), options); !errors.Is(err, client.ErrNotFound) {
			t.Errorf("%+v: got %v", options, err)
		}
	}
	if _, err := f.Audit(t.Context(), client.AuditOptions{Version: 1, AllVersions: true}); !errors.Is(err, client.ErrInvalid) {
		t.Errorf("one version and all: %v", err)
	}
}

func TestTheLatestVersionDoesNotClearEarlierDamage(t *testing.T) {
	f := setUp(t)
	content := random(1, 200*block)
	f.put("file", content)
	f.put("other", nil)
	f.flip("file", 9*block)
	Must(f.Remove(t.Context(), "file"))
	f.requireVerdict(client.Damaged, client.AuditOptions{Version: 1, Full: true})
	if got := f.requireVerdict(client.Intact, full).DamagedVersions; got != "1" {
		t.Errorf("the damaged versions are %q", got)
	}

	// Version 2 has never been audited, and shares the block with one that is now gone.
	f.keepOnly(2)
	f.requireVerdict(client.Intact, full)
	if _, err := f.Audit(t.Context(), client.AuditOptions{Version: 1}); !errors.Is(err, client.ErrNotFound) {
		t.Errorf("an expired version: %v", err)
	}
	requireDamage(t, f.requireVerdict(client.Damaged, walking(1)), "file at 9 in 2")
	sampleOfSecond := oneBlock
	sampleOfSecond.Version = 2
	for _, options := range []client.AuditOptions{oneBlockOfAll, walking(1), sampleOfSecond, walking(1)} {
		f.requireVerdict(client.Damaged, options)
		f.requireVerdict(client.Intact, oneBlock)
	}

	// A put of the same bytes heals the block for every version.
	f.keepOnly(10)
	f.put("copy", content)
	f.spoiled = false
	if healed := f.requireVerdict(client.Intact, oneBlockOfAll); !healed.Complete || healed.DamagedVersions != "" {
		t.Errorf("got %+v", healed)
	}
	if next := f.requireVerdict(client.Intact, oneBlockOfAll); next.BlocksChecked != 1 {
		t.Errorf("still rechecking: %+v", next)
	}
}

func TestAllVersionsAgainstAPlainCount(t *testing.T) {
	f := setUp(t)
	dice := rand.New(rand.NewPCG(5, 0))
	f.putPath(folder(t, numbered(150)), "d")
	blocks := map[byte]bool{}
	small := map[byte]bool{}
	for range 12 {
		seeds := make([]byte, 2+dice.IntN(70))
		for i := range seeds {
			seeds[i] = byte(dice.IntN(200))
			blocks[seeds[i]] = true
		}
		f.put(fmt.Sprint("d/", dice.IntN(3)*60, ".big"), blocksOf(seeds...))
		seed := byte(dice.IntN(5))
		small[seed] = true
		f.put(fmt.Sprint("d/", dice.IntN(150)), random(seed, 50))
	}
	var asked tally
	result := f.through(asked.server(), 0).requireVerdict(client.Intact, allInFull)
	wantBlocks, wantSmall := uint64(len(blocks)), uint64(150+len(small))
	if result.Blocks != wantBlocks || result.BlocksChecked != wantBlocks || result.SmallFilesChecked != wantSmall || uint64(len(asked.listed)) != wantBlocks+wantSmall {
		t.Errorf("want %d blocks and %d small files, got %+v after %d positions", wantBlocks, wantSmall, result, len(asked.listed))
	}

	// Each distinct node is read once, however many versions have it.
	stored := 0
	f.editIndex(func(b *bbolt.Bucket) error {
		stored = b.Stats().KeyN
		return nil
	}, "volumes", acme.Path(), "nodes")
	if read := asked.nodes.Load(); read != int64(stored) {
		t.Errorf("%d nodes were read, and %d are stored", read, stored)
	}

	// A walk is to find any one damaged block as well, so it lists at least as many.
	var walked tally
	walker := f.through(walked.server(), 0)
	var coverage *client.Coverage
	for coverage == nil || coverage.Completed.IsZero() {
		coverage = walker.requireVerdict(client.Intact, walking(100)).Coverage
	}
	if coverage.Covered != coverage.Total || coverage.Total < wantBlocks+wantSmall || uint64(len(walked.listed)) != coverage.Total {
		t.Errorf("got %+v after %d positions", coverage, len(walked.listed))
	}
}

func TestASampleOfAllVersionsIsUniformOverDistinctBlocks(t *testing.T) {
	f := setUp(t)
	f.put("file", blocksOf(1, 2))
	f.put("file", blocksOf(slices.Repeat([]byte{3}, 100)...))
	f.put("other", blocksOf(3, 4))
	var asked tally
	a := f.through(asked.server(), 0)
	for range 60 {
		if result := a.requireVerdict(client.Intact, client.AuditOptions{AllVersions: true, Confidence: 0.7, Loss: 0.5}); result.BlocksChecked != 2 || result.Complete {
			t.Fatalf("got %+v", result)
		}
	}
	// Each of the four is due 30 times. A fair sample is outside these bounds once in 10⁸ runs.
	for position, times := range asked.listed {
		if times < 7 || times > 53 || len(asked.listed) != 4 {
			t.Errorf("%s, one of %d, was challenged %d times", position, len(asked.listed), times)
		}
	}
}

func TestEveryLostNodeOfAnEarlierVersionIsFound(t *testing.T) {
	f := setUp(t)
	files := numbered(70)
	files["big"] = random(1, 70*block)
	f.putPath(folder(t, files), "d")
	nodes := map[string][]byte{}
	bucket := []string{"volumes", acme.Path(), "nodes"}
	f.editIndex(func(b *bbolt.Bucket) error {
		return b.ForEach(func(k, v []byte) error {
			nodes[string(k)] = bytes.Clone(v)
			return nil
		})
	}, bucket...)
	Must(f.Remove(t.Context(), "d"))
	f.put("new", blocksOf(1, 2))
	if len(nodes) < 8 {
		t.Fatalf("there are only %d nodes", len(nodes))
	}
	for key, node := range nodes {
		f.editIndex(func(b *bbolt.Bucket) error { return b.Delete([]byte(key)) }, bucket...)
		for _, options := range []client.AuditOptions{oneBlockOfAll, walking(1000)} {
			damage := f.newAgent(t).requireVerdict(client.Damaged, options).Damage
			if len(damage) == 0 || slices.ContainsFunc(damage, func(d client.Damage) bool { return d.Reason != challenge.LostIndex || d.Versions != "1" }) {
				t.Errorf("got %+v", damage)
			}
		}
		f.editIndex(func(b *bbolt.Bucket) error { return b.Put([]byte(key), node) }, bucket...)
	}
}

func TestAWalkFindsDamageInEarlierVersions(t *testing.T) {
	f := setUp(t)
	f.put("file", blocksOf(1, 2, 3, 4, 5, 6))
	f.put("other", nil)
	f.flip("file", 4*block)
	f.put("file", blocksOf(7, 8, 9, 10))
	var result *client.AuditResult
	for turn := 0; result == nil || result.Verdict == client.Intact; turn++ {
		if turn == 5 {
			t.Fatalf("ten blocks take more than five audits of two: %+v", result.Coverage)
		}
		result, _ = f.Audit(t.Context(), walking(1))
	}
	requireDamage(t, result, "file at 4 in 1-2")
	for range 6 {
		requireDamage(t, f.requireVerdict(client.Damaged, walking(1)), "file at 4 in 1-2")
	}
	// The old damage does not hide new damage.
	f.flip("file", 0)
	for range 12 {
		if result = f.requireVerdict(client.Damaged, walking(1)); result.Version == 3 {
			return
		}
	}
	t.Errorf("the latest version is no longer audited: %+v", result)
}

func TestAWalkReadsOnlyWhereVersionsDiffer(t *testing.T) {
	f := setUp(t)
	f.putPath(folder(t, numbered(2000)), "d")
	f.put("d/1000", []byte("changed"))
	var asked tally
	c := f.through(asked.server(), 0).requireVerdict(client.Intact, walking(1)).Coverage
	// The trees have about a hundred nodes, and three or four on a path.
	if read := asked.nodes.Load(); c.Total != 2001 || read > 14 {
		t.Errorf("got %+v after reading %d nodes", c, read)
	}
}

func TestCheatsInAnAuditOfAllVersions(t *testing.T) {
	f := setUp(t)
	f.put("file", blocksOf(1, 2))
	f.put("file", blocksOf(3, 4))
	for name, c := range map[string]*cheat{
		"a false proof": {answer: func(_ context.Context, req *pb.ProveRequest, honest []byte) ([]byte, error) {
			if req.GetVersion() == 1 {
				honest[len(honest)-60] ^= 1
			}
			return honest, nil
		}},
		"the latest for any version": {hear: func(req any) {
			if prove, ok := req.(*pb.ProveRequest); ok {
				prove.Version = 2
			}
		}},
		"an altered node": onReply(func(r *pb.GetNodesResponse) { r.Nodes[0][len(r.Nodes[0])-4] ^= 1 }),
	} {
		newcomer := &fixture{Servers: f.Servers, agent: f.newAgent(t)}
		if result, err := newcomer.through(c, 0).Audit(t.Context(), allInFull); result == nil || result.Verdict != client.Damaged {
			t.Errorf("%s: got %+v, %v", name, result, err)
		}
	}
}

func TestVersionsThatExpireUnderAnAuditOfAll(t *testing.T) {
	prepare := func(t *testing.T) *fixture {
		f := setUp(t)
		f.put("file", blocksOf(1, 2))
		f.put("file", blocksOf(3, 4, 5))
		f.keepOnly(2)
		return f
	}
	t.Run("before its challenge", func(t *testing.T) {
		f := prepare(t)
		var asked tally
		c := asked.server()
		c.hear = beforeChallenge(2, f.replaceAndCollect()).hear
		result := f.through(c, 0).requireVerdict(client.Intact, allInFull)
		// What was proved before the expiry is not asked for again.
		if result.Version != 4 || result.BlocksChecked != 8 || !result.Complete || len(asked.listed) != 8 {
			t.Errorf("got %+v after %v", result, asked.listed)
		}
	})
	t.Run("before its trees are read", func(t *testing.T) {
		f := prepare(t)
		expire := sync.OnceFunc(f.replaceAndCollect())
		f.through(&cheat{hear: func(req any) {
			if _, ok := req.(*pb.GetNodesRequest); ok {
				expire()
			}
		}}, 0).requireVerdict(client.Intact, allInFull)
	})
	// However many of the calls for heads the server still answers, it is not blamed.
	for answered := range 2 {
		t.Run(fmt.Sprint("and the server stops after ", answered), func(t *testing.T) {
			f := prepare(t)
			var expired atomic.Bool
			var calls atomic.Int32
			expire := sync.OnceFunc(f.replaceAndCollect())
			stopping := &cheat{reply: func(req, _ any) error {
				if _, ok := req.(*pb.GetNodesRequest); ok {
					expire()
					expired.Store(true)
				}
				if _, ok := req.(*pb.GetHeadsRequest); ok && expired.Load() && int(calls.Add(1)) > answered {
					return status.Error(codes.Unavailable, "it is shutting down")
				}
				return nil
			}}
			f.through(stopping, 0).requireVerdict(client.Unreachable, allInFull)
		})
	}
	t.Run("the one that was asked for", func(t *testing.T) {
		f := prepare(t)
		_, err := f.through(beforeChallenge(1, f.replaceAndCollect()), 0).Audit(t.Context(), client.AuditOptions{Version: 1})
		if !errors.Is(err, client.ErrNotFound) || errors.Is(err, client.ErrDamaged) {
			t.Errorf("got %v", err)
		}
	})
}

func TestDamageFoundDuringAFullAuditIsNotCleared(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 200*block))
	f.through(onAnswer(func(b []byte) []byte { return b[:len(b)-1] }), 0).requireVerdict(client.Damaged, oneBlock)
	slow := f.through(onAnswer(func(honest []byte) []byte {
		f.flip("file", 9*block)
		f.requireVerdict(client.Damaged, full)
		return honest
	}), 0)
	slow.requireVerdict(client.Intact, allInFull)
	f.requireVerdict(client.Damaged, oneBlock)
}

func TestRepairOfAnEarlierVersion(t *testing.T) {
	f := setUp(t)
	source := folder(t, map[string][]byte{"big": blocksOf(1, 2, 3), "small": []byte("small")})
	f.putPath(source, "d")
	f.put("other", nil)
	f.flip("d/big", block)
	f.flip("d/small", 0)
	f.put("d/big", blocksOf(4, 5))
	f.put("d/small", []byte("later"))
	f.requireVerdict(client.Damaged, allInFull)
	if r := Must(f.Repair(t.Context(), source, "d", client.RepairOptions{Version: 1})); r.Blocks != 2 {
		t.Errorf("got %+v", r)
	}
	f.spoiled = false
	if r := f.requireVerdict(client.Intact, allInFull); r.Version != 4 {
		t.Errorf("the repair has made a version: %+v", r)
	}
	f.requireContent("d/big", 2, blocksOf(1, 2, 3))
}
