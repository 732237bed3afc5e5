// Package report is the JSON in which the command line, the gateway and the webhook give
// the client's results. Its fields only ever grow.
package report

import (
	"cmp"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// A Snapshot begins every result that is about a volume.
type Snapshot struct {
	Volume    string `json:"volume"`
	Version   uint64 `json:"version"`
	Fresh     bool   `json:"freshness_confirmed"`
	KMCBehind uint64 `json:"kmc_behind,omitempty"`
	Synced    int    `json:"nodes_synced,omitempty"`
	Nodes     int    `json:"nodes_total,omitempty"`
}

// OfSnapshot converts s.
func OfSnapshot(volume string, s client.Snapshot) Snapshot {
	return Snapshot{volume, s.Version, s.Fresh, s.KMCBehind, s.NodesSynced, s.NodesTotal}
}

// OfDamage never returns nil, so that JSON has a list.
func OfDamage(damage []client.Damage) []cli.Damage {
	list := make([]cli.Damage, len(damage))
	for i, d := range damage {
		through, _ := cli.JSONText(d.Through)
		list[i] = cli.Damage{JSONName: cli.NameInJSON(d.Name), Offset: d.Offset, Length: d.Length, Reason: d.Reason, Through: through, Node: d.Node, Versions: d.Versions.List()}
	}
	return list
}

// An Audit is the result of one.
type Audit struct {
	Verdict client.Verdict `json:"verdict"`
	Tenant  string         `json:"tenant,omitempty"`
	Snapshot
	Versions          uint64       `json:"versions_audited,omitempty"`
	Complete          bool         `json:"complete"`
	Confidence        float64      `json:"confidence,omitempty"`
	Loss              float64      `json:"loss,omitempty"`
	Entries           uint64       `json:"entries"`
	Bytes             uint64       `json:"bytes"`
	Blocks            uint64       `json:"blocks"`
	BlocksChecked     uint64       `json:"blocks_checked"`
	SmallFiles        uint64       `json:"small_files"`
	SmallFilesChecked uint64       `json:"small_files_checked"`
	ProofBytes        uint64       `json:"proof_bytes"`
	Damaged           []cli.Damage `json:"damaged"`
	Truncated         bool         `json:"truncated"`
	DamagedVersions   []uint64     `json:"damaged_versions,omitempty"`
	Unanswered        []Unanswered `json:"unanswered,omitempty"`
	RebalancedIn      uint64       `json:"rebalanced_in,omitempty"`
	Evidence          string       `json:"evidence,omitempty"`
	Cluster           *Cluster     `json:"cluster,omitempty"`
	Error             string       `json:"error,omitempty"`
}

// OfAudit converts the result of an audit, and the error that came with it.
func OfAudit(tenant, volume string, options client.AuditOptions, r *client.AuditResult, cause error) Audit {
	a := Audit{
		Verdict: r.Verdict, Tenant: tenant, Snapshot: OfSnapshot(volume, r.Snapshot), Complete: r.Complete, Entries: r.Entries, Bytes: r.Bytes,
		Blocks: r.Blocks, BlocksChecked: r.BlocksChecked, SmallFiles: r.SmallFiles, SmallFilesChecked: r.SmallFilesChecked,
		ProofBytes: r.ProofBytes, Damaged: OfDamage(r.Damage), Truncated: r.Truncated, RebalancedIn: r.RebalancedIn, Evidence: r.Evidence, Cluster: OfCluster(r.Cluster),
		Versions: r.Versions, DamagedVersions: r.DamagedVersions.List(), Unanswered: ofUnanswered(r.Unanswered),
	}
	if !r.Complete && !options.Full {
		a.Confidence, a.Loss = cmp.Or(options.Confidence, client.DefaultConfidence), cmp.Or(options.Loss, client.DefaultLoss)
	}
	if cause != nil {
		a.Error = cause.Error()
	}
	return a
}
