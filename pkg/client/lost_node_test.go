package client_test

import (
	"bytes"
	"errors"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.etcd.io/bbolt"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/digest"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// rootOf returns the root of a large file in the latest version.
func (f *fixture) rootOf(name string) digest.Hash {
	v := f.Storage.Store().Volume(acme)
	return Must(volume.OpenIndex(v, &Must(v.Latest()).Head).Lookup(name)).Root.Hash
}

func (f *fixture) loseNode(hash digest.Hash) {
	f.editIndex(func(b *bbolt.Bucket) error { return b.Delete(hash[:]) }, "volumes", acme.Path(), "nodes")
	f.spoiled = true
}

// showsMissing reports whether a response tells the agent that a tree node is missing.
func showsMissing(req, resp any, hash digest.Hash) bool {
	nodes, _ := resp.(*pb.GetNodesResponse)
	for i, node := range nodes.GetNodes() {
		if len(node) == 0 && bytes.Equal(req.(*pb.GetNodesRequest).GetHashes()[i], hash[:]) {
			return true
		}
	}
	return false
}

// putFourVersions stores "big", and then "b" three times. It returns the roots of "b".
func (f *fixture) putFourVersions() (roots []digest.Hash) {
	f.put("big", random(9, 400*block))
	for seed, blocks := range []int{3, 40, 3} {
		f.put("b", random(byte(seed), blocks*block))
		roots = append(roots, f.rootOf("b"))
	}
	return roots
}

func slowWalk(period time.Duration) client.AuditOptions {
	options := oneBlock
	options.Walk = &client.Walk{Period: period, Every: 10 * time.Minute, Budget: 1 << 30}
	return options
}

// whenShownMissing calls do the first time that the server shows a tree node as missing.
func whenShownMissing(hash digest.Hash, do func()) *cheat {
	var once sync.Once
	return &cheat{reply: func(req, resp any) error {
		if showsMissing(req, resp, hash) {
			once.Do(do)
		}
		return nil
	}}
}

func TestTheExpiryOfAnotherVersionExcusesNoLostNode(t *testing.T) {
	f := setUp(t)
	inVersion2 := f.putFourVersions()[0]
	f.keepOnly(4)
	f.loseNode(inVersion2)
	other := f.newAgent(t)
	expireVersion1 := func() { other.put("x", []byte("x")) }
	f.through(whenShownMissing(inVersion2, expireVersion1), 0).requireVerdict(client.Damaged, slowWalk(30*day))
}

func TestTheRepairOfOtherDamageLeavesALostNodeOnRecord(t *testing.T) {
	f := setUp(t)
	inVersion2 := f.putFourVersions()[0]
	f.loseNode(inVersion2)
	spoilBig := func() {
		for i := range uint64(400) {
			f.flip("big", i*block)
		}
	}
	f.through(whenShownMissing(inVersion2, spoilBig), 0).requireVerdict(client.Damaged, slowWalk(1000*time.Minute))
	source := folder(t, map[string][]byte{"big": random(9, 400*block)})
	Must(f.Repair(t.Context(), filepath.Join(source, "big"), "big", client.RepairOptions{}))
	f.requireVerdict(client.Damaged, slowWalk(30*day))
}

// The walk meets the loss while it only compares versions, long before it challenges that file.
func TestAWalkThatMeetsALostNodeIsNotIntact(t *testing.T) {
	for name, lost := range map[string]int{"in an earlier version": 0, "in the latest": 2} {
		t.Run(name, func(t *testing.T) {
			f := setUp(t)
			f.loseNode(f.putFourVersions()[lost])
			if result := f.requireVerdict(client.Damaged, slowWalk(30*day)); len(result.Damage) == 0 || result.Damage[0].Name != "b" {
				t.Errorf("got %+v", result.Damage)
			}
		})
	}
}

// The server shows a node as missing, and then fails each call that the operation needs.
func TestALostNodeGoesOnRecordHoweverTheOperationEnds(t *testing.T) {
	for name, operation := range map[string]func(*agent) error{
		"get": func(a *agent) error {
			_, err := a.Get(a.t.Context(), "d", a.t.TempDir(), client.GetOptions{})
			return err
		},
		"audit of all versions": func(a *agent) error {
			_, err := a.Audit(a.t.Context(), allInFull)
			return err
		},
		"block maps": func(a *agent) error {
			_, err := a.BlockMaps(a.t.Context(), "d/b")
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := setUp(t)
			f.put("big", random(3, 400*block))
			f.putPath(folder(t, map[string][]byte{"a": random(1, 4*block), "b": random(2, 3*block), "small": {1}}), "d")
			lost := f.rootOf("d/b")
			f.loseNode(lost)
			var isFailing atomic.Bool
			c := new(cheat)
			c.hear = func(req any) {
				if _, isRead := req.(*pb.GetBlocksRequest); isRead {
					<-t.Context().Done()
				}
			}
			c.reply = func(req, resp any) error {
				if _, isNodes := resp.(*pb.GetNodesResponse); !isNodes {
					isFailing.Store(false)
					return nil
				}
				if isFailing.Load() {
					return status.Error(codes.Unavailable, "not now")
				}
				isFailing.Store(showsMissing(req, resp, lost))
				return nil
			}
			a := f.through(c, 2*time.Second)
			if err := operation(a); !errors.Is(err, client.ErrUnreachable) {
				t.Fatalf("got %v", err)
			}
			f.requireVerdict(client.Damaged, oneBlock)
		})
	}
}
