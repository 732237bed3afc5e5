package client_test

import (
	"errors"
	"os"
	"path/filepath"
	"sync"
	"testing"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// The damaged block lives on in the next version.
func TestDamageThatGetFoundOutlastsItsVersion(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 400*block))
	f.keepOnly(1)
	f.flip("file", 9*block)
	other := f.newAgent(t)
	putMeanwhile := sync.OnceFunc(func() { other.put("other", []byte("x")) })
	reader := f.through(onReply(func(*pb.GetHeadsResponse) { putMeanwhile() }), 0)
	_, err := reader.read("file", client.GetOptions{})
	if !errors.Is(err, client.ErrNotFound) {
		t.Fatalf("want the version to have expired, got %v", err)
	}
	f.requireVerdict(client.Damaged, oneBlock)
}

// A copy of the agent's folder, taken while the server stalls, stands for a process that is killed then.
func TestTheKMCsHeadOutlastsAKilledAgent(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	toFirst := f.backUp()
	f.newAgent(t).put("file", []byte("two"))
	toFirst()
	killed := filepath.Join(t.TempDir(), "killed")
	kill := sync.OnceFunc(func() { Check(t, os.CopyFS(killed, os.DirFS(f.dir))) })
	f.through(onReply(func(*pb.GetHeadsResponse) { kill() }), 0).requireVerdict(client.Rollback, full)
	Check(t, f.KMC.Stop())
	f.requireVerdict(client.Rollback, full)
	openAgent(t, killed, client.Options{}).requireVerdict(client.Rollback, full)
}
