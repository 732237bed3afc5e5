package agentcli

import (
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/report"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func (a *agent) evidenceCommand() *cobra.Command {
	var authority string
	cmd := &cobra.Command{
		Use:   "verify-evidence FILE --ca CERTIFICATE",
		Short: "Check a file from 'audit --evidence', offline",
		Long: `Check a file from 'audit --evidence', and say what it proves of the server. This needs
no enrolment and no network, only the KMC's public certificate: ca.crt in its folder.

A file is about one challenge of one version. The output says which files were in its scope,
whether all of them were proved, and the confidence of a sample.

It exits with 0 if the file is authentic, whatever its verdict, and with 1 if it is not.`,
		Example:     "  tvm-agent verify-evidence acme.evidence --ca ca.crt",
		Args:        cli.Args(1, 1),
		Annotations: map[string]string{cli.NoDir: "true"},
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := cli.Require(cmd, "ca"); err != nil {
				return err
			}
			certs, err := pki.ReadCertificates(authority, 1)
			if err != nil {
				return err
			}
			f, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer f.Close()
			e, err := client.CheckEvidence(f, certs[0])
			if err != nil {
				return cli.Exit(cli.ExitError, err)
			}
			return a.reportEvidence(cmd.OutOrStdout(), e)
		},
	}
	cmd.Flags().StringVar(&authority, "ca", "", "the KMC's `CERTIFICATE`, in PEM")
	return cmd
}

func (a *agent) reportEvidence(w io.Writer, e *client.Evidence) error {
	damage := report.OfDamage(e.Damage)
	asJSON := map[string]any{
		"verdict": e.Verdict, "server": e.Server, "tenant": e.Tenant, "volume": e.Volume, "version": e.Version, "time": e.Time,
		"blocks_checked": e.BlocksChecked, "small_files_checked": e.SmallFilesChecked, "damaged": damage,
	}
	if e.Verdict == client.Rollback {
		asJSON["offered_version"] = e.Offered
	}
	if e.Scope != nil {
		asJSON["scope"] = scopeInJSON(e.Scope)
		asJSON["complete"] = e.Scope.Complete
		asJSON["confidence"] = e.Scope.Confidence
		asJSON["loss"] = e.Scope.Loss
	}
	return a.report(w, asJSON, func(w io.Writer) {
		fmt.Fprintf(w, "authentic: the server %s signed for version %d of %s/%s, made at %s\n", e.Server, e.Version, e.Tenant, e.Volume, e.Time.Format(time.RFC3339))
		switch e.Verdict {
		case client.Rollback:
			fmt.Fprintf(w, "rollback: afterwards it signed that its latest version is %d\n", e.Offered)
		case client.Intact:
			fmt.Fprintf(w, "intact: it proved %s and %s\n", cli.Count(e.BlocksChecked, "block"), cli.Count(e.SmallFilesChecked, "small file"))
			printScope(w, e.Scope)
			printConfidence(w, e.Scope)
		default:
			fmt.Fprintln(w, "damaged: its signed answer to a challenge admits a loss, or is false")
			printDamage(w, damage)
			printScope(w, e.Scope)
		}
	})
}
