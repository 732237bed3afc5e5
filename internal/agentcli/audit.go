package agentcli

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/report"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// sampleFlags say how large a sample is.
func sampleFlags(flags *pflag.FlagSet, options *client.AuditOptions) {
	flags.BoolVar(&options.NoRebalance, "no-rebalance", false, "make no version, even if the server proposes to move hot files up")
	flags.Float64Var(&options.Confidence, "confidence", client.DefaultConfidence, "the probability `P` with which the sample notices the loss")
	flags.Float64Var(&options.Loss, "loss", client.DefaultLoss, "the share `P` of damaged blocks that the sample is to notice")
}

func checkSample(options client.AuditOptions) error {
	_, err := challenge.SampleSize(options.Confidence, options.Loss)
	return cli.Exit(cli.ExitUsage, err)
}

func (a *agent) auditCommand() *cobra.Command {
	var options client.AuditOptions
	var tenants []string
	var all bool
	cmd := &cobra.Command{
		Use:   "audit [NAME...]",
		Short: "Have the server prove that it holds the latest version, or others that are kept",
		Long: `Have the server prove that it holds the latest version of the named files and
folders, or of the whole volume.

By default it proves a random sample of 459 blocks and 459 small files, which notices
a loss of 1% with a probability of 99%. A sample will not find one bad block in a
million; --full challenges them all.

--version audits an earlier version. --all-versions audits all that are kept: it checks
each distinct block at most once, and names the versions that a damaged one is in.

An auditor names a tenant, or several; with none it audits all that it has grants for.

It exits with 0 if proved, 3 on damage, a rollback or a false proof, and 4 if the
server did not answer, or nothing shows which version is the latest.
In a cluster each node is audited: 0 means that all are proved,
3 that one is damaged, and 4 that one is unverified.`,
		Example: `  tvm-agent audit
  tvm-agent audit --full vm/disk.img
  tvm-agent audit --all-versions --full
  tvm-agent audit --confidence 0.999 --loss 0.001 --json
  tvm-agent audit --tenant acme --evidence acme.evidence`,
		ValidArgsFunction: a.completeNames,
		RunE: func(cmd *cobra.Command, names []string) error {
			if err := checkSample(options); err != nil {
				return err
			}
			if options.AllVersions && options.Version != 0 {
				return cli.Usagef("give --version or --all-versions, not both")
			}
			options.Names = names
			opened := false
			err := a.withClient(cmd, func(c *client.Client) error {
				opened, all = true, all || c.IsAuditor() && len(tenants) == 0
				if all || len(tenants) > 1 {
					return a.auditMany(cmd, c, tenants, all, options)
				}
				return a.auditOne(cmd, a.volumesOf(c, tenants)[0], options)
			})
			if !opened { // a local store that does not open has a verdict too
				return a.endAudit(cmd, "", options, nil, err)
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.BoolVar(&options.Full, "full", false, "challenge every block, not a sample")
	flags.Uint64Var(&options.Version, "version", 0, "audit version `N` of the volume (default the latest)")
	flags.BoolVar(&options.AllVersions, "all-versions", false, "audit every version that is kept")
	flags.StringSliceVar(&tenants, "tenant", nil, "as an auditor, audit the volume of this `TENANT`; may be repeated")
	flags.BoolVar(&all, "all", false, "audit every volume of the tenant, or every one that is granted")
	flags.StringVar(&options.Evidence, "evidence", "", "save what the server signed at this `PATH`: a file, or a folder for many volumes")
	sampleFlags(flags, &options)
	cli.MarkArguments(cmd, "all-versions")
	return cmd
}

// volumesOf returns the chosen volume of each tenant, or the agent's own.
func (a *agent) volumesOf(c *client.Client, tenants []string) (volumes []*client.Volume) {
	for _, tenant := range slices.Compact(slices.Sorted(slices.Values(tenants))) {
		volumes = append(volumes, c.VolumeOf(strings.TrimSpace(tenant), a.volume))
	}
	if len(tenants) == 0 {
		volumes = append(volumes, c.Volume(a.volume))
	}
	return volumes
}

func (a *agent) auditOne(cmd *cobra.Command, v *client.Volume, options client.AuditOptions) error {
	options.Progress = a.progress.meter("audit", false)
	result, err := v.Audit(cmd.Context(), options)
	a.progress.clear()
	return a.endAudit(cmd, v.Tenant(), options, result, err)
}

// endAudit reports whatever has a verdict.
func (a *agent) endAudit(cmd *cobra.Command, tenant string, options client.AuditOptions, result *client.AuditResult, err error) error {
	if result == nil {
		verdicts := map[cli.ExitCode]client.Verdict{cli.ExitDamaged: client.Damaged, cli.ExitNoVerdict: client.Unreachable}
		if result = (&client.AuditResult{Verdict: verdicts[exitCode(err)]}); result.Verdict == "" {
			return err
		}
	}
	return errors.Join(err, a.reportAudit(cmd.OutOrStdout(), report.OfAudit(tenant, a.volume, options, result, err)))
}

func (a *agent) reportAudit(w io.Writer, r report.Audit) error {
	return a.report(w, r, func(w io.Writer) { printAudit(w, r.Volume, r) })
}

func printAudit(w io.Writer, volume string, r report.Audit) {
	switch {
	case r.Cluster != nil && r.Verdict != client.Rollback:
		printCluster(w, volume, r)
	case r.Verdict == client.Unreachable:
		fmt.Fprintf(w, "unreachable: no verdict on the volume %s\n", volume)
	case r.Verdict == client.Rollback:
		fmt.Fprintf(w, "rollback: the server does not have the latest version of the volume %s\n", volume)
	case r.Verdict == client.Intact && r.Entries == 0 && r.Version != 0:
		fmt.Fprintf(w, "intact: the volume %s is empty in %s, so there is nothing to prove\n", volume, audited(r))
	case r.Verdict == client.Intact && r.Entries == 0:
		fmt.Fprintf(w, "intact: the volume %s is empty, so there is nothing to prove\n", volume)
	case r.Entries == 0:
		fmt.Fprintf(w, "%s: the volume %s\n", r.Verdict, volume)
		printDamage(w, r.Damaged)
	default:
		printHeadline(w, r.Verdict, volume, r)
		printDamage(w, r.Damaged)
		printCoverage(w, r)
	}
	isEarlier := func(d cli.Damage) bool { return len(d.Versions) > 0 && !slices.Contains(d.Versions, r.Version) }
	if slices.ContainsFunc(r.Damaged, isEarlier) {
		fmt.Fprintln(w, "to heal an earlier version, 'tvm-agent repair --version N' takes a copy of the files as they were then")
	}
	printRecord(w, r)
	if r.RebalancedIn != 0 {
		fmt.Fprintf(w, "moved hot files up in version %d, which changes no file\n", r.RebalancedIn)
	}
	if r.Evidence != "" {
		fmt.Fprintf(w, "saved the evidence as %s\n", cli.Name(r.Evidence))
	}
	if r.Evidence != "" && r.Versions > 0 {
		fmt.Fprintln(w, "it holds one of this audit's answers, about one version; 'tvm-agent verify-evidence' shows its scope")
	}
	if r.KMCBehind > 0 {
		fmt.Fprintf(w, "the KMC is %s behind the server, so an agent that relies on it could miss a rollback; any command of the tenant brings it up to date, or says why it can't\n", cli.Count(r.KMCBehind, "version"))
	} else if !r.Fresh && r.Verdict == client.Intact {
		fmt.Fprintln(w, "freshness was not confirmed: the KMC did not answer, so another agent may have stored a later version")
	}
}

// audited names the versions that a result is about.
func audited(r report.Audit) string {
	if r.Versions > 1 {
		return fmt.Sprintf("all %s kept versions, up to version %d", cli.Number(r.Versions), r.Version)
	}
	return fmt.Sprintf("version %d", r.Version)
}

func printHeadline(w io.Writer, verdict client.Verdict, volume string, r report.Audit) {
	if r.Versions > 1 {
		fmt.Fprintf(w, "%s: the %s kept versions of the volume %s, up to version %d (%s of distinct content in scope)\n",
			verdict, cli.Number(r.Versions), volume, r.Version, cli.Bytes(r.Bytes))
		return
	}
	fmt.Fprintf(w, "%s: version %d of the volume %s (%s in scope, %s)\n", verdict, r.Version, volume, cli.Count(r.Entries, "entry"), cli.Bytes(r.Bytes))
}

// printRecord tells of what earlier audits have found, which this one's verdict may not be about.
func printRecord(w io.Writer, r report.Audit) {
	// After a repair, the audited version stays on record until all of it has been proved.
	others := slices.DeleteFunc(slices.Clone(r.DamagedVersions), func(version uint64) bool {
		return version == r.Version && r.Verdict == client.Intact
	})
	if len(others) > 0 && r.Verdict != client.Damaged {
		fmt.Fprintf(w, "on record: damage was found in %s; 'tvm-agent audit --all-versions' shows whether it is still there\n", cli.Versions(others))
	}
	for _, u := range r.Unanswered {
		fmt.Fprintf(w, "on record: %v\n", u)
	}
}

func printCluster(w io.Writer, volume string, r report.Audit) {
	verdict := map[bool]client.Verdict{true: "unverified", false: r.Verdict}[r.Verdict == client.Unreachable]
	printHeadline(w, verdict, volume, r)
	width := len(slices.MaxFunc(r.Cluster.Nodes, func(a, b report.Node) int { return len(a.Name) - len(b.Name) }).Name)
	for _, n := range r.Cluster.Nodes {
		fmt.Fprintf(w, "  %-*s  %v\n", width, n.Name, n)
		for _, d := range r.Damaged {
			if d.Node == n.Name {
				d.Node = ""
				fmt.Fprintf(w, "    %v\n", d)
			}
		}
	}
	fmt.Fprintf(w, "the volume is on %s nodes, and %s\n", r.Cluster.Shards, cli.Spare(r.Cluster.Spare))
	printCoverage(w, r)
}

func printCoverage(w io.Writer, r report.Audit) {
	if r.Truncated {
		fmt.Fprintln(w, "  and more")
	}
	sender := "; the server"
	if r.Cluster != nil {
		sender = " on each node that answered; they"
	}
	fmt.Fprintf(w, "checked %s of %s and %s of %s%s sent %s\n", cli.Number(r.BlocksChecked), cli.Count(r.Blocks, "block"),
		cli.Number(r.SmallFilesChecked), cli.Count(r.SmallFiles, "small file"), sender, cli.Bytes(r.ProofBytes))
	switch sampled := r.Confidence > 0; {
	case sampled && r.Verdict == client.Intact && r.Versions > 1:
		fmt.Fprintf(w, "a loss of %s or more of the distinct blocks of these versions together, or of their small files, would have shown with %s confidence; --full checks everything\n",
			percent(r.Loss), percent(r.Confidence))
	case sampled && r.Verdict == client.Intact:
		fmt.Fprintf(w, "a loss of %s or more would have shown with %s confidence; --full checks everything\n", percent(r.Loss), percent(r.Confidence))
	case sampled && r.Verdict != client.Unreachable:
		fmt.Fprintln(w, "this was a sample; --full finds all the damage")
	}
}

func percent(p float64) string { return strconv.FormatFloat(p*100, 'g', 12, 64) + "%" }
