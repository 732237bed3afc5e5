package client_test

import (
	"bytes"
	"os"
	"path/filepath"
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
