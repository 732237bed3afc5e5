package agentcli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/durable"
	"github.com/holdfast-pdp/holdfast/internal/report"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

const auditsAtOnce = 4

// granted returns the volumes that the agent may audit, of the given tenants or of all.
// A named tenant that has none stays in the list, so that its refusal is reported.
func (a *agent) granted(ctx context.Context, c *client.Client, tenants []string) ([]*client.Volume, error) {
	volumes, err := c.Volumes(ctx)
	if err != nil || len(tenants) == 0 {
		return volumes, err
	}
	volumes = slices.DeleteFunc(volumes, func(v *client.Volume) bool { return !slices.Contains(tenants, v.Tenant()) })
	for _, named := range a.volumesOf(c, tenants) {
		if !slices.ContainsFunc(volumes, func(v *client.Volume) bool { return v.Tenant() == named.Tenant() }) {
			volumes = append(volumes, named)
		}
	}
	return volumes, nil
}

// manyJSON has the fields that every audit has, summed, and the worst verdict.
type manyJSON struct {
	Verdict       client.Verdict `json:"verdict"`
	Version       uint64         `json:"version"` // zero unless there is one volume
	BlocksChecked uint64         `json:"blocks_checked"`
	ProofBytes    uint64         `json:"proof_bytes"`
	Damaged       []volumeDamage `json:"damaged"`
	Volumes       []report.Audit `json:"volumes"`
}

type volumeDamage struct {
	Tenant string `json:"tenant"`
	Volume string `json:"volume"`
	cli.Damage
}

// failed stands for the verdict of an audit that could not be run, as without a grant.
const failed client.Verdict = "failed"

var bestToWorst = []client.Verdict{client.Intact, failed, client.Unreachable, client.Damaged, client.Rollback}

func (m *manyJSON) add(r report.Audit) {
	if slices.Index(bestToWorst, r.Verdict) > slices.Index(bestToWorst, m.Verdict) {
		m.Verdict = r.Verdict
	}
	m.BlocksChecked, m.ProofBytes = m.BlocksChecked+r.BlocksChecked, m.ProofBytes+r.ProofBytes
	for _, d := range r.Damaged {
		m.Damaged = append(m.Damaged, volumeDamage{r.Tenant, r.Volume, d})
	}
	if m.Volumes, m.Version = append(m.Volumes, r), 0; len(m.Volumes) == 1 {
		m.Version = r.Version
	}
}

func (a *agent) auditMany(cmd *cobra.Command, c *client.Client, tenants []string, all bool, options client.AuditOptions) (err error) {
	volumes := a.volumesOf(c, tenants)
	if all {
		if volumes, err = a.granted(cmd.Context(), c, tenants); err != nil {
			return a.endAudit(cmd, "", options, nil, err)
		}
	}
	if len(volumes) == 0 {
		return errors.New("there is no volume to audit; a tenant makes one with 'tvm-agent put', and lets an auditor in with 'tvm-agent grant'")
	}
	if options.Evidence != "" {
		if err := durable.MkdirAll(options.Evidence); err != nil {
			return err
		}
	}
	results, failures := make([]report.Audit, len(volumes)), make([]error, len(volumes))
	var group errgroup.Group
	group.SetLimit(auditsAtOnce)
	for i, v := range volumes {
		group.Go(func() error {
			results[i], failures[i] = auditAmongMany(cmd.Context(), v, options)
			return nil // one failure must not hide another result
		})
	}
	if err := cmp.Or(group.Wait(), cmd.Context().Err()); err != nil {
		return err
	}
	many := manyJSON{Damaged: []volumeDamage{}}
	for _, r := range results {
		many.add(r)
	}
	if err = errors.Join(failures...); err != nil {
		failures = slices.DeleteFunc(failures, func(err error) bool { return err == nil })
		err = cli.Exit(exitCode(err), fmt.Errorf("%d of %s did not pass", len(failures), cli.Count(uint64(len(volumes)), "volume")))
	}
	return errors.Join(err, a.report(cmd.OutOrStdout(), many, func(w io.Writer) { printMany(w, results) }))
}

func auditAmongMany(ctx context.Context, v *client.Volume, options client.AuditOptions) (report.Audit, error) {
	if options.Evidence != "" {
		options.Evidence = filepath.Join(options.Evidence, v.Tenant()+"@"+v.Name()+".evidence")
	}
	result, err := v.Audit(ctx, options)
	return report.OfAudit(v.Tenant(), v.Name(), options, cmp.Or(result, &client.AuditResult{Verdict: failed}), err), err
}

func printMany(w io.Writer, results []report.Audit) {
	for _, r := range results {
		if name := cli.Name(r.Tenant + "/" + r.Volume); r.Verdict == failed || r.Verdict == client.Unreachable && r.Cluster == nil {
			fmt.Fprintf(w, "no verdict on the volume %s: %s\n", name, cli.Line(r.Error))
			printRecord(w, r)
		} else {
			printAudit(w, name, r)
		}
	}
}
