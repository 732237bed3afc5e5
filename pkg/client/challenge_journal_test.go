package client_test

import (
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func TestAChallengeOutlastsAnAgentThatIsKilled(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 20*block))
	// A copy of the folder, made while the server stalls, is what a kill would leave.
	left := filepath.Join(t.TempDir(), "agent")
	var stalled [32]byte
	var once sync.Once
	f.through(stalling(func(c challenge.Challenge) bool {
		once.Do(func() {
			stalled = c.Seed
			Check(t, os.CopyFS(left, os.DirFS(f.dir)))
		})
		return false
	}), 0).requireVerdict(client.Intact, oneBlock)
	if files := Must(filepath.Glob(filepath.Join(f.dir, "volumes/acme/default.challenges/*"))); len(files) > 0 {
		t.Errorf("an audit that has ended leaves %q", files)
	}

	restarted := &fixture{Servers: f.Servers, agent: openAgent(t, left, client.Options{})}
	for _, want := range []int{2, 1} {
		var seeds [][32]byte
		restarted.through(stalling(func(c challenge.Challenge) bool {
			seeds = append(seeds, c.Seed)
			return false
		}), 0).requireVerdict(client.Intact, oneBlock)
		if len(seeds) != want || slices.Contains(seeds, stalled) != (want == 2) {
			t.Errorf("%d challenges were put, want %d; the stalled one is number %d", len(seeds), want, slices.Index(seeds, stalled))
		}
	}
}

// The positions in the journal are of a version 2 that is not the volume's any more.
func TestAuditsGoOnAfterAKillAndARecoveryThatGivesUpThePin(t *testing.T) {
	f := setUp(t)
	f.put("file", blocksOf(1))
	other := f.newAgent(t)
	toFirst := f.backUp()
	Check(t, f.KMC.Stop())
	f.put("file", random(2, 60*block))
	left := filepath.Join(t.TempDir(), "agent")
	var once sync.Once
	f.through(stalling(func(c challenge.Challenge) bool {
		if isListed(c) {
			once.Do(func() { Check(t, os.CopyFS(left, os.DirFS(f.dir))) })
		}
		return false
	}), 0).requireVerdict(client.Intact, walking(20))
	toFirst()
	Check(t, f.StartKMC(t.Context()))
	other.put("file", blocksOf(3, 4))

	restarted := openAgent(t, left, client.Options{})
	Must(restarted.Recover(t.Context(), client.RecoverOptions{Adopt: true}))
	restarted.requireVerdict(client.Intact, oneBlock)
}
