//go:build unix

package test

import (
	"bytes"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/s3"
	"github.com/holdfast-pdp/holdfast/internal/s3/s3test"
	"github.com/holdfast-pdp/holdfast/test/rig"
)

// shortestWindow has the server wait as little as it ever does before it calls a range lost.
var shortestWindow = []string{"--s3-retry-for", "200ms"}

// putAlone stores one more file of "d", and returns the largest of its packs.
func (b *bucketRig) putAlone(name string, seed byte, size int) (pack string) {
	before, _ := b.packs()
	writeRandom(b.t, filepath.Join(b.source, name), seed, size)
	b.agent(0, "", "put", b.source, "d")
	sizes, _ := b.packs()
	maps.DeleteFunc(sizes, func(name string, _ int) bool { return before[name] > 0 })
	return slices.MaxFunc(slices.Collect(maps.Keys(sizes)), func(x, y string) int { return sizes[x] - sizes[y] })
}

// requireSalvage requires that a full audit names damage, and that a salvaging get returns every
// other byte. It returns how many bytes of each file are damaged.
func (b *bucketRig) requireSalvage() map[string]int {
	b.t.Helper()
	audit := requireExit(b.t, 3, b.Command(b.t.Context(), "tvm-agent", "audit", "--full", "--json"))
	dest := filepath.Join(b.t.TempDir(), "d")
	b.agent(3, "salvaged", "get", "--salvage", "d", dest)
	lost := map[string]int{}
	for _, file := range Must(os.ReadDir(b.source)) {
		want := Must(os.ReadFile(filepath.Join(b.source, file.Name())))
		for _, d := range audit.Damaged {
			if d.Name == "d/"+file.Name() {
				clear(want[d.Offset:][:d.Length])
				lost[file.Name()] += int(d.Length)
			}
		}
		if !bytes.Equal(Must(os.ReadFile(filepath.Join(dest, file.Name()))), want) {
			b.t.Errorf("%s is not salvaged up to the damage %+v", file.Name(), audit.Damaged)
		}
	}
	return lost
}

func TestS3RotIsNamedSalvagedAndRepaired(t *testing.T) {
	b := startBucketRig(t, shortestWindow...)
	b.fill(3 << 20)
	large := b.putAlone("large", 250, 6<<20)
	small := b.putAlone("tiny", 251, 5000)
	medium := b.putAlone("medium", 252, 600_000)
	b.putAlone("sound", 253, 300_000)
	b.front.RotData(t, large, 5<<19)
	b.front.RotData(t, small, 2000)
	b.front.RotMetadata(t, medium)

	lost := b.requireSalvage()
	const block = 128 << 10
	if len(lost) != 3 || lost["tiny"] != 5000 || lost["medium"] != 600_000 || lost["large"] == 0 || lost["large"] > s3test.ShardSize+2*block {
		t.Errorf("the damaged bytes are %v", lost)
	}
	b.agent(0, "", "gc")
	if again := b.requireSalvage(); !maps.Equal(again, lost) {
		t.Errorf("after a collection the damaged bytes are %v", again)
	}
	b.agent(0, "", "repair", b.source, "d")
	b.requireIntact()
	b.agent(0, "", "gc")
	b.requireIntact()
	b.check(0, "clean")
}

func TestS3RotIsFoundByCheckAndScrub(t *testing.T) {
	b := startBucketRig(t, shortestWindow...)
	b.flags = append(b.flags, shortestWindow...)
	b.fill(1 << 20)
	b.front.RotData(t, b.putAlone("medium", 252, 600_000), 300_000)
	b.CSS.Flags = append(b.CSS.Flags, "--scrub-interval", "1h", "--scrub-rate", "1GiB", "--http-listen", "127.0.0.1:0")
	b.check(3, "affected in acme/default: d/medium")
	Eventually(t, "a scrub ends", func() bool { return strings.Contains(b.CSS.Log(), "the scrub has ended") })
	awaitText(t, b.CSS.URL()+"/metrics", "holdfast_css_scrub_damaged_objects 5")
}

func TestS3ManyUnreadableObjectsNeedTheOperatorsWord(t *testing.T) {
	b := startBucketRig(t, shortestWindow...)
	b.fill(1 << 20)
	down := []string{b.putAlone("first", 250, 200_000), b.putAlone("second", 251, 200_000)}
	b.front.Fail(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if slices.ContainsFunc(down, func(pack string) bool { return strings.HasSuffix(r.URL.Path, pack) }) {
			s3test.Refuse(w, http.StatusInternalServerError, "InternalError")
			return
		}
		store.ServeHTTP(w, r)
	})
	b.agent(4, "--s3-accept-unreadable", "audit", "--full")
	b.agent(4, "unavailable", "get", "--salvage", "d", filepath.Join(t.TempDir(), "d"))

	Check(t, b.CSS.Stop())
	b.CSS.Flags = append(b.CSS.Flags, "--s3-accept-unreadable")
	Check(t, b.CSS.Start(t.Context()))
	if lost := b.requireSalvage(); !maps.Equal(lost, map[string]int{"first": 200_000, "second": 200_000}) {
		t.Errorf("the damaged bytes are %v", lost)
	}
	b.agent(0, "", "repair", b.source, "d")
	// The store won't delete the two either, which must not keep other garbage.
	garbage := b.putAlone("third", 252, 200_000)
	Check(t, os.Remove(filepath.Join(b.source, "third")))
	b.agent(0, "", "retention", "--keep-versions", "1")
	b.agent(0, "", "rm", "d/third")
	b.agent(4, "fails to delete", "gc")
	if sizes, _ := b.packs(); sizes[garbage] > 0 {
		t.Errorf("%s was not collected", garbage)
	}
	b.requireIntact()
}

func TestS3ARottenMarkerIsReplaced(t *testing.T) {
	b := startBucketRig(t, shortestWindow...)
	b.flags = append(b.flags, shortestWindow...)
	b.fill(1 << 20)
	b.front.RotData(t, "holdfast-owner.json", 10)
	b.requireIntact()
	writeRandom(t, filepath.Join(b.source, "more"), 250, 1000)
	b.agent(4, "css adopt", "put", b.source, "d")
	Check(t, b.CSS.Stop())

	second := []string{"serve", "--kmc", b.KMC.Address, "--listen", "127.0.0.1:0", "--dir", t.TempDir(), "--token", Must(b.Token(t.Context(), "server", "store-2"))}
	b.run(4, "unavailable", "css", append(second, b.flags...)...)
	b.run(4, "unavailable", "css", slices.Concat([]string{"adopt"}, second[5:7], b.flags)...)

	b.run(0, "now owns", "css", append([]string{"adopt"}, b.flags...)...)
	Check(t, b.CSS.Start(t.Context()))
	b.agent(0, "", "put", b.source, "d")
	b.requireIntact()
}

func TestS3ANodeRebuildsWhatRottedInItsBucket(t *testing.T) {
	need(t, "etcd")
	t.Parallel()
	c := Must(rig.StartCluster(t.Context(), bin, t.TempDir(), 2, "--check-interval", "0"))
	t.Cleanup(c.Stop)
	front := s3test.Start(t)
	bucket := Must(s3.New(front.Config(front.Direct)))
	node := c.Storage("node-3")
	c.Nodes = append(c.Nodes, node)
	node.Flags = slices.Concat(c.Nodes[0].Flags, shortestWindow, []string{
		"--token", Must(c.Token(t.Context(), "server", node.Name())), "--zone", "c",
		"--blocks", bucket.String(), "--s3-endpoint", front.URL, "--s3-credentials-file", writeCredentials(t, s3test.AccessKeyID),
	})
	s := &spread{Cluster: c, t: t, source: filepath.Join(c.Dir, "d")}
	s.start(node)
	Check(t, os.WriteFile(filepath.Join(c.Dir, "patient.yml"), []byte("node-timeout: 30s"), 0o600))
	s.change(1, "--shards", "2+1", "--block-size", fmt.Sprint(piece))
	Check(t, bucket.List(t.Context(), "packs-1/", "", func(name string, size int64) { front.RotData(t, name, size/2) }))

	s.says(s.requireVerdicts(3, "iid"), "d/vm/image")
	s.operator(3, "check")
	s.await("node 3 has rebuilt its pieces", func(status rig.Status) bool {
		share := status.Volumes[0].Nodes[2]
		return share.Rebuilt > 0 && share.State == "intact"
	})
	s.requireVerdicts(0, "iii")
}
