package client_test

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func TestRepairSendsExactlyWhatIsDamaged(t *testing.T) {
	f := setUp(t)
	source := folder(t, map[string][]byte{"big": random(1, 30*block), "small": []byte("small"), "tagless": random(2, 2*block)})
	f.putPath(source, "d")
	if r := Must(f.Repair(t.Context(), source, "d", client.RepairOptions{})); len(r.Found) > 0 || r.BytesSent > 0 {
		t.Errorf("with no damage: %+v", r)
	}
	f.flip("d/big", 7*block)
	f.flip("d/small", 0)
	f.editIndex(func(b *bbolt.Bucket) error { // the record has the tag
		record := bytes.Clone(b.Get(first(b)))
		record[len(record)-10]++
		return b.Put(first(b), record)
	}, "volumes", acme.Path(), "blocks")
	r := Must(f.Repair(t.Context(), source, "d", client.RepairOptions{}))
	if r.Blocks < 2 || r.Blocks > 3 || r.TreeNodes > 0 || r.BytesSent > 2*block+2000 || r.Audit.Verdict != client.Intact || r.Audit.Version != 1 || !r.Audit.Complete {
		t.Errorf("got %+v and %+v", r, r.Audit)
	}
	f.spoiled = false
}

func TestRepairRefusesAnotherCopy(t *testing.T) {
	f := setUp(t)
	content := random(1, 5*block)
	f.put("file", content)
	f.flip("file", block)
	f.flip("file", 3*block)
	for name, other := range map[string][]byte{"different": slices.Concat(content[:3*block], random(2, 2*block)), "short": content[:3*block+1]} {
		r, err := f.Repair(t.Context(), folder(t, map[string][]byte{"file": other})+"/file", "", client.RepairOptions{})
		if left := r.Audit.Damage; !errors.Is(err, client.ErrMismatch) || !errors.Is(err, client.ErrDamaged) || len(left) != 1 || left[0].Offset != 3*block || r.Audit.Version != 1 {
			t.Errorf("%s: %v, leaving %v", name, err, left)
		}
	}
}

func TestRepairHealsEveryTreeNode(t *testing.T) {
	f := setUp(t)
	files := numbered(70)
	files["big"] = random(1, 100*block)
	source, bucket := folder(t, files), []string{"volumes", acme.Path(), "nodes"}
	time.Sleep(100 * time.Millisecond) // files that are younger get no change stamp
	f.putPath(source, "d")
	var keys [][]byte
	f.editIndex(func(b *bbolt.Bucket) error {
		return b.ForEach(func(k, _ []byte) error { keys = append(keys, bytes.Clone(k)); return nil })
	}, bucket...)
	// The Huffman tree comes last, because its repair makes a new version with other nodes.
	isPage := func(key []byte) bool { return Must(f.Storage.Store().Volume(acme).Node([32]byte(key)))[0] == 'H' }
	for _, key := range slices.DeleteFunc(keys, isPage) {
		f.editIndex(func(b *bbolt.Bucket) error { return b.Delete(key) }, bucket...)
		if r, err := f.Repair(t.Context(), source, "d", client.RepairOptions{}); err != nil || r.TreeNodes != 1 || r.Blocks != 0 || r.Audit.Version != 1 {
			t.Fatalf("got %+v and %v", r, err)
		}
	}
	Must(f.SetRetention(t.Context(), client.Retention{Versions: 1}))
	head := Must(f.Storage.Store().Volume(acme).Latest())
	f.editIndex(func(b *bbolt.Bucket) error { return b.Delete(head.Small.Hash[:]) }, bucket...)
	if r := Must(f.Repair(t.Context(), source, "d", client.RepairOptions{})); len(r.Found) == 0 || r.Blocks != 0 {
		t.Errorf("got %+v", r)
	}
	f.put("next", nil) // the damaged version goes
	Must(f.Collect(t.Context()))
}

func TestALostCatalogOfTwoFoldersGetsAdviceThatWorks(t *testing.T) {
	f := setUp(t)
	source := folder(t, map[string][]byte{"file": []byte("one")})
	f.putPath(source, "etc")
	f.putPath(source, "home")
	f.loseNode(Must(f.Storage.Store().Volume(acme).Latest()).Catalog.Hash)

	_, err := f.Repair(t.Context(), source, "etc", client.RepairOptions{})
	if !errors.Is(err, client.ErrMismatch) || !strings.Contains(err.Error(), "in a new --volume") {
		t.Errorf("got %v", err)
	}
	f.requireContent("etc/file", 1, []byte("one"))
	Must(f.client.Volume("new").Put(t.Context(), source, "etc", client.PutOptions{}))
}

func TestALostCatalogOfAnEarlierVersionIsNoReasonToLeaveAVolume(t *testing.T) {
	f := setUp(t)
	source := folder(t, map[string][]byte{"file": []byte("one")})
	f.putPath(source, "etc")
	f.putPath(source, "home")
	second := Must(f.Storage.Store().Volume(acme).Latest())
	f.put("later", []byte("three"))
	f.loseNode(second.Catalog.Hash)

	_, err := f.Repair(t.Context(), source, "etc", client.RepairOptions{Version: 2})
	if !errors.Is(err, client.ErrMismatch) || !strings.Contains(err.Error(), "until it expires") {
		t.Errorf("got %v", err)
	}
}

func TestTreesAreRebuiltUnderTheKeyThatStoredThem(t *testing.T) {
	for _, tree := range []string{"the catalog", "a file's tree"} {
		t.Run(tree, func(t *testing.T) {
			f := setUp(t)
			source := folder(t, map[string][]byte{"small": []byte("one"), "large": random(1, 4*block)})
			f.putPath(source, "d")
			lost := Must(f.Storage.Store().Volume(acme).Latest()).Catalog.Hash
			if tree == "a file's tree" {
				lost = f.rootOf("d/large")
			}
			Must(f.client.RotateKeys(t.Context()))
			f.loseNode(lost)
			if result := Must(f.Repair(t.Context(), source, "d", client.RepairOptions{})); result.TreeNodes != 1 {
				t.Errorf("got %+v", result)
			}
			f.spoiled = false
		})
	}
}

func TestARepairKeepsToItsNameAfterAnUnansweredSample(t *testing.T) {
	f := setUp(t)
	source := folder(t, map[string][]byte{"file": random(1, 4*block)})
	f.putPath(source, "home")
	f.put("etc", random(2, 4*block))
	f.flip("etc", 0)
	f.flip("home/file", 0)
	f.through(stalling(anyChallenge), 0).requireVerdict(client.Unreachable, client.AuditOptions{})

	result := Must(f.Repair(t.Context(), source, "home", client.RepairOptions{}))
	if result.Blocks != 1 || len(result.Found) != 1 || len(result.Audit.Unanswered) != 1 {
		t.Errorf("got %+v, and the audit %+v", result, result.Audit)
	}
	f.requireVerdict(client.Damaged, client.AuditOptions{})
}
