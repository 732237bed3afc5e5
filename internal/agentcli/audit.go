package agentcli

import (
	"errors"
	"fmt"
	"io"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func (a *agent) auditCommand() *cobra.Command {
	var options client.AuditOptions
	cmd := &cobra.Command{
		Use:   "audit [NAME...]",
		Short: "Have the server prove that it holds the latest version",
		Long: `Have the server prove that it holds the latest version of the named files and
folders, or of the whole volume.

By default it proves a random sample of 459 blocks and 459 small files, which notices
a loss of 1% with a probability of 99%. A sample will not find one bad block in a
million; --full challenges them all.

It exits with 0 if proved, 3 on damage, a rollback or a false proof, and 4 if the
server did not answer.`,
		Example: `  tvm-agent audit
  tvm-agent audit --full vm/disk.img
  tvm-agent audit --confidence 0.999 --loss 0.001 --json`,
		ValidArgsFunction: a.completeNames,
		RunE: func(cmd *cobra.Command, names []string) error {
			if _, err := challenge.SampleSize(options.Confidence, options.Loss); err != nil {
				return cli.Exit(cli.ExitUsage, err)
			}
			options.Names, options.Progress = names, a.progress.meter("audit", false)
			var result *client.AuditResult
			err := a.withVolume(cmd, func(v *client.Volume) (err error) {
				result, err = v.Audit(cmd.Context(), options)
				return err
			})
			if result == nil { // a local store that does not open has a verdict too
				verdicts := map[cli.ExitCode]client.Verdict{cli.ExitDamaged: client.Damaged, cli.ExitNoVerdict: client.Unreachable}
				if result = (&client.AuditResult{Verdict: verdicts[exitCode(err)]}); result.Verdict == "" {
					return err
				}
			}
			return errors.Join(err, a.reportAudit(cmd.OutOrStdout(), options, result, err))
		},
	}
	flags := cmd.Flags()
	flags.BoolVar(&options.Full, "full", false, "challenge every block, not a sample")
	flags.BoolVar(&options.KeepShape, "no-rebalance", false, "make no version, even if the server proposes to move hot files up")
	flags.Float64Var(&options.Confidence, "confidence", client.DefaultConfidence, "the probability `P` with which the sample notices the loss")
	flags.Float64Var(&options.Loss, "loss", client.DefaultLoss, "the share `P` of damaged blocks that the sample is to notice")
	return cmd
}

type auditJSON struct {
	Verdict client.Verdict `json:"verdict"`
	snapshotJSON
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
	Damaged           []damageJSON `json:"damaged"`
	Truncated         bool         `json:"damaged_truncated,omitempty"`
	Reshaped          uint64       `json:"rebalanced_in,omitempty"`
	Error             string       `json:"error,omitempty"`
}

func (a *agent) reportAudit(w io.Writer, options client.AuditOptions, r *client.AuditResult, cause error) error {
	asJSON := auditJSON{
		Verdict: r.Verdict, snapshotJSON: a.snapshotJSON(r.Snapshot), Complete: r.Complete, Entries: r.Entries, Bytes: r.Bytes,
		Blocks: r.Blocks, BlocksChecked: r.BlocksChecked, SmallFiles: r.SmallFiles, SmallFilesChecked: r.SmallFilesChecked,
		ProofBytes: r.ProofBytes, Damaged: damageInJSON(r.Damage), Truncated: r.Truncated, Reshaped: r.Reshaped,
	}
	if !r.Complete && !options.Full {
		asJSON.Confidence, asJSON.Loss = options.Confidence, options.Loss
	}
	if cause != nil {
		asJSON.Error = cause.Error()
	}
	return a.report(w, asJSON, func(w io.Writer) { a.printAudit(w, options, r) })
}

func (a *agent) printAudit(w io.Writer, options client.AuditOptions, r *client.AuditResult) {
	switch {
	case r.Verdict == client.Unreachable:
		fmt.Fprintln(w, "unreachable: no verdict, because the server did not answer")
		return
	case r.Verdict == client.Rollback:
		fmt.Fprintf(w, "rollback: the server does not have the latest version of the volume %s\n", a.volume)
		return
	case r.Verdict == client.Intact && r.Entries == 0:
		fmt.Fprintf(w, "intact: the volume %s is empty, so there is nothing to prove\n", a.volume)
	case r.Entries == 0:
		fmt.Fprintf(w, "%s: the volume %s\n", r.Verdict, a.volume)
		printDamage(w, r.Damage)
	default:
		fmt.Fprintf(w, "%s: version %d of the volume %s (%s in scope, %s)\n", r.Verdict, r.Version, a.volume, cli.Count(r.Entries, "entry"), cli.Bytes(r.Bytes))
		printDamage(w, r.Damage)
		printCoverage(w, options, r)
	}
	if r.Reshaped != 0 {
		fmt.Fprintf(w, "moved hot files up in version %d, which changes no file\n", r.Reshaped)
	}
	if !r.Fresh && r.Verdict == client.Intact {
		fmt.Fprintln(w, "freshness was not confirmed: the KMC did not answer, so another agent may have stored a later version")
	}
}

func printCoverage(w io.Writer, options client.AuditOptions, r *client.AuditResult) {
	if r.Truncated {
		fmt.Fprintln(w, "  and more")
	}
	fmt.Fprintf(w, "checked %s of %s and %s of %s; the server sent %s\n", cli.Number(r.BlocksChecked), cli.Count(r.Blocks, "block"),
		cli.Number(r.SmallFilesChecked), cli.Count(r.SmallFiles, "small file"), cli.Bytes(r.ProofBytes))
	switch {
	case r.Verdict == client.Intact && !r.Complete:
		fmt.Fprintf(w, "a loss of %s or more would have shown with %s confidence; --full checks everything\n", percent(options.Loss), percent(options.Confidence))
	case r.Verdict == client.Damaged && !r.Complete && !options.Full:
		fmt.Fprintln(w, "this was a sample; --full finds all the damage")
	}
}

func percent(p float64) string { return strconv.FormatFloat(p*100, 'g', 12, 64) + "%" }
