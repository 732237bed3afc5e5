package client_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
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
	if files := Must(filepath.Glob(filepath.Join(f.dir, "volumes/acme/default.journal/*"))); len(files) > 0 {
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

// After damage, the agent asks whether the version has expired. The server stalls on that.
func TestDamageOutlastsAnAgentThatIsKilled(t *testing.T) {
	for name, find := range map[string]func(*testing.T, *agent){
		"audit": func(_ *testing.T, a *agent) { a.requireVerdict(client.Damaged, full) },
		"get": func(t *testing.T, a *agent) {
			if _, err := a.read("file", client.GetOptions{}); !errors.Is(err, client.ErrDamaged) {
				t.Errorf("got %v", err)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := setUp(t)
			f.put("file", random(1, 400*block))
			f.flip("file", 9*block)
			left := filepath.Join(t.TempDir(), "agent")
			var asked atomic.Int32
			find(t, f.through(onReply(func(*pb.GetHeadsResponse) {
				if asked.Add(1) == 2 {
					Check(t, os.CopyFS(left, os.DirFS(f.dir)))
				}
			}), 0))
			openAgent(t, left, client.Options{}).requireVerdict(client.Damaged, oneBlock)
		})
	}
}

func TestJournalEntriesThatCannotBeRead(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 20*block))
	f.requireVerdict(client.Intact, oneBlock)
	entry := filepath.Join(f.dir, "volumes/acme/default.journal/entry.json")
	for content, want := range map[string]string{
		`{"format": 2, "servers": "other"}`:                              "upgrade Holdfast",
		`{"format": 1, "damage": true, "servers": [{"piece": -1}]}`:      "is damaged",
		`{"format": 1, "damage": true, "servers": [{"piece": 1000000}]}`: "is damaged",
	} {
		Check(t, os.WriteFile(entry, []byte(content), 0o600))
		_, err := f.Audit(t.Context(), oneBlock)
		if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), entry) {
			t.Errorf("%s: got %v", content, err)
		}
	}

	// Its process died while it wrote, before it had sent the challenge.
	Check(t, os.WriteFile(entry, []byte(`{"format": 1, "chall`), 0o600))
	f.requireVerdict(client.Intact, oneBlock)
	f.put("more", nil)
	if _, err := os.Stat(entry); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the entry outlasts a write of the state: %v", err)
	}
}
