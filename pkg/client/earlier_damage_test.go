package client_test

import (
	"errors"
	"io"
	"testing"
	"time"

	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func TestWhatGetFindsInAnEarlierVersionOutlastsOtherDamage(t *testing.T) {
	for _, order := range []string{"get alone", "get first", "audit first"} {
		t.Run(order, func(t *testing.T) {
			f := setUp(t)
			f.put("file", random(1, 200*block))
			f.flip("file", 9*block)
			content := random(2, 20*block)
			f.put("file", content)
			get := func() {
				if _, err := f.GetWriter(t.Context(), "file", io.Discard, client.GetOptions{Version: 1}); !errors.Is(err, client.ErrDamaged) {
					t.Fatalf("got %v", err)
				}
			}
			if order != "audit first" {
				get()
			}
			if order != "get alone" {
				f.flip("file", 3*block)
				f.requireVerdict(client.Damaged, full)
			}
			if order == "audit first" {
				get()
			}
			f.put("copy", content) // which heals the latest version's block
			f.requireVerdict(client.Intact, full)
			if order != "get alone" {
				f.requireVerdict(client.Intact, client.AuditOptions{Version: 2, Full: true})
			}
			sample := oneBlock
			sample.Version = 1
			f.requireVerdict(client.Damaged, sample)
		})
	}
}

func TestAWalkGivesNoVerdictWhileDamageIsOnlyInTheJournal(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 3000*block))
	f.flip("file", 9*block)
	f.put("file", random(2, 2*block))
	unblock := f.blockState(t)
	defer unblock()
	f.requireVerdict(client.Damaged, allInFull)
	walk := client.AuditOptions{Confidence: 0.9, Loss: 0.5, Walk: &client.Walk{Period: 720 * time.Hour, Every: time.Minute, Budget: 1 << 30}}
	if got, err := f.Audit(t.Context(), walk); err == nil {
		t.Errorf("a walk says %s after damage was found, with %+v", got.Verdict, got.Coverage)
	}
}
