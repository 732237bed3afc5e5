package client_test

import (
	"bytes"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func TestEvidenceHoldsOnlyWhatWasChecked(t *testing.T) {
	const padding = 100_000
	f := setUp(t)
	f.put("file", random(1, 3*block))
	restore := f.backUp()
	f.put("file", random(2, 3*block))
	requireUnpadded := func(verdict client.Verdict) {
		for name, pad := range Paddings {
			c := onSignature(func(r *pb.ProveResponse) []any {
				pad(r.GetEndorsement(), padding)
				return []any{r}
			})
			c.reply = onReply(func(r *pb.GetHeadsResponse) {
				pad(r.GetReceipt(), padding)
				if r.GetOffer() != nil {
					pad(r.GetOffer(), padding)
				}
			}).reply
			file := f.through(c, 0).evidence(verdict)
			if _, err := client.CheckEvidence(bytes.NewReader(file), f.authority()); err != nil || len(file) > padding {
				t.Errorf("%s, with a padded %s: %d bytes and %v", verdict, name, len(file), err)
			}
		}
	}
	requireUnpadded(client.Intact)
	restore()
	requireUnpadded(client.Rollback)

	path := filepath.Join(t.TempDir(), "evidence")
	falseOffer := f.through(onReply(func(r *pb.GetHeadsResponse) { r.Offer = r.GetReceipt() }), 0)
	falseOffer.requireVerdict(client.Rollback, client.AuditOptions{Evidence: path})
	if _, err := os.Stat(path); err == nil {
		t.Error("an offer with a false signature was saved as evidence")
	}
}

// The server signs a true answer for the sound version, and then sends one more message.
func TestAFaultOutsideTheSignedAnswerIsNoEvidence(t *testing.T) {
	f := setUp(t)
	f.put("file", blocksOf(1, 2))
	f.flip("file", 0)
	f.put("file", blocksOf(3, 4))
	var isPadded atomic.Bool
	c := onSignature(func(r *pb.ProveResponse) []any {
		if isPadded.Swap(true) {
			return []any{r}
		}
		return []any{r, r}
	})
	options := allInFull
	options.Evidence = filepath.Join(t.TempDir(), "evidence")
	result := f.through(c, 0).requireVerdict(client.Damaged, options)
	e := Must(client.CheckEvidence(bytes.NewReader(Must(os.ReadFile(result.Evidence))), f.authority()))
	if e.Verdict != client.Damaged || e.Version != 1 {
		t.Errorf("the evidence says %s of version %d", e.Verdict, e.Version)
	}
}
