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

type fullDisk struct{ room int }

func (d *fullDisk) Write(b []byte) (int, error) {
	d.room -= len(b)
	if d.room < 0 {
		return 0, errors.New("no space left on device")
	}
	return len(b), nil
}

func TestDamageOutlastsASalvageThatEndsEarly(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 400*block))
	f.flip("file", block)
	_, err := f.GetWriter(t.Context(), "file", &fullDisk{room: 20 * block}, client.GetOptions{Salvage: true})
	if err == nil || errors.Is(err, client.ErrDamaged) {
		t.Fatalf("want the disk's error, got %v", err)
	}
	f.requireVerdict(client.Damaged, oneBlock)
}

// The server admits a loss, and stalls before its signature until the agent is killed.
func TestDamageOutlastsAnAgentThatIsKilledInMidAnswer(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 400*block))
	f.flip("file", 9*block)
	left := filepath.Join(t.TempDir(), "agent")
	f.through(onSignature(func(signature *pb.ProveResponse) []any {
		Eventually(t, "the damage is in the journal", func() bool {
			entries := Must(filepath.Glob(filepath.Join(f.dir, "volumes/acme/default.journal/*.json")))
			return len(entries) > 0 && len(Must(os.ReadFile(entries[0]))) > 0
		})
		Check(t, os.CopyFS(left, os.DirFS(f.dir)))
		return []any{signature}
	}), 0).requireVerdict(client.Damaged, full)
	openAgent(t, left, client.Options{}).requireVerdict(client.Damaged, oneBlock)
}
