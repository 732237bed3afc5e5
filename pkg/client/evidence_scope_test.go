package client_test

import (
	"bytes"
	"os"
	"path/filepath"
	"reflect"
	"testing"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/memfile"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func (f *fixture) evidenceOf(a *agent, want client.Verdict, options client.AuditOptions) *client.Evidence {
	f.t.Helper()
	options.Evidence = filepath.Join(f.t.TempDir(), "evidence")
	a.requireVerdict(want, options)
	return Must(client.CheckEvidence(bytes.NewReader(Must(os.ReadFile(options.Evidence))), f.authority()))
}

func TestEvidenceSaysWhatWasAudited(t *testing.T) {
	f := setUp(t)
	f.put("big", random(1, 30*block))
	f.put("small", []byte("small"))
	for name, c := range map[string]struct {
		options client.AuditOptions
		want    client.EvidenceScope
	}{
		"everything":           {full, client.EvidenceScope{Selection: client.SelectAll, Blocks: 30, SmallFiles: 1, Complete: true, Confidence: 1}},
		"a sample of it all":   {client.AuditOptions{}, client.EvidenceScope{Selection: client.SelectAll, Blocks: 30, SmallFiles: 1, Complete: true, Confidence: 1}},
		"one file":             {client.AuditOptions{Names: []string{"small"}}, client.EvidenceScope{Selection: client.SelectAll, Names: []string{"small"}, SmallFiles: 1, Complete: true, Confidence: 1}},
		"a sample of 3":        {client.AuditOptions{Confidence: 0.8, Loss: 0.5}, client.EvidenceScope{Selection: client.SelectSample, Blocks: 30, SmallFiles: 1, Confidence: 0.0297, Loss: 0.01}},
		"the listed positions": {allInFull, client.EvidenceScope{Selection: client.SelectListed, Blocks: 30, SmallFiles: 1}},
	} {
		c.want.VersionBlocks = 30
		c.want.VersionSmallFiles = 1
		got := *f.evidenceOf(f.agent, client.Intact, c.options).Scope
		got.Confidence = float64(int(got.Confidence*1e4)) / 1e4
		if !reflect.DeepEqual(got, c.want) {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}

func TestEvidenceOfAllVersionsAgreesWithTheVerdict(t *testing.T) {
	f := setUp(t)
	f.put("file", blocksOf(1, 2))
	f.put("file", blocksOf(3, 4))
	f.flip("file", block)
	f.put("file", blocksOf(5, 6))
	if e := f.evidenceOf(f.agent, client.Damaged, allInFull); e.Verdict != client.Damaged || e.Version != 2 || e.Scope.Confidence != 0 {
		t.Errorf("got %+v", e)
	}

	// A server does not sign the tree nodes that it sends, so nothing shows that it withheld one.
	options := client.AuditOptions{AllVersions: true, Evidence: filepath.Join(t.TempDir(), "evidence")}
	calls := 0
	withholding := f.through(onReply(func(r *pb.GetNodesResponse) {
		if calls++; calls > 2 {
			r.Nodes = nil
		}
	}), 0)
	if result := withholding.requireVerdict(client.Damaged, options); result.Evidence != "" || result.BlocksChecked != 2 {
		t.Errorf("got %+v", result)
	}
}

func TestAnyLawfulReader(t *testing.T) {
	f := setUp(t)
	content := random(1, 2*block+9000)
	f.put("small", content[:9000])
	evidence := f.evidence(client.Intact)
	for name, wrap := range memfile.Readers {
		if e, err := client.CheckEvidence(wrap(bytes.NewReader(evidence)), f.authority()); err != nil || e.Verdict != client.Intact {
			t.Errorf("%s: the evidence gives %+v, %v", name, e, err)
		}
		for _, size := range []int{0, 9000, 2 * block, len(content)} {
			Must(f.PutReader(t.Context(), wrap(bytes.NewReader(content[:size])), "file", smallBlocks))
			f.requireContent("file", 0, content[:size])
		}
	}
}
