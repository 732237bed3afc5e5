// Package agentcli is the command line of tvm-agent. Each command has a file.
package agentcli

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/durable"
	"github.com/holdfast-pdp/holdfast/internal/local"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/report"
	"github.com/holdfast-pdp/holdfast/internal/treefile"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// An agent holds the settings that all commands share.
type agent struct {
	dir, volume, kmc, css string
	timeout, nodeTimeout  time.Duration
	json                  bool

	// store is the folder of the servers inside this process, if they are.
	store    string
	progress progress
	// log, if set, takes the warnings of a command that runs until it is stopped.
	log         *slog.Logger
	lastWarning atomic.Pointer[string]
}

// Main runs the program and returns its exit code.
func Main() int {
	root := &cobra.Command{
		Use:   "tvm-agent",
		Short: "Store files on a server that you don't trust, and have it prove that it holds them",
		Long: `tvm-agent stores files and VM images on a server that you don't trust, and has the
server prove that it still holds their latest version, without a download.

A setting can also be a variable (HOLDFAST_DIR for --dir) or a key in --config.

Exit codes: 0 done or proved; 1 error; 2 wrong usage; 3 damage, rollback or a false
proof; 4 no verdict, a server did not answer; 5 some sources could not be read.`,
		Example: `  tvm-agent demo
  tvm-agent enroll --local /mnt/backup/holdfast
  tvm-agent put /var/lib/libvirt/images vm
  tvm-agent audit`,
	}
	a := new(agent)
	cli.DirFlag(root, &a.dir, "keep keys and pinned versions in this `DIR`")
	flags := root.PersistentFlags()
	flags.StringVar(&a.volume, "volume", client.DefaultVolume, "work on the volume with this `NAME`")
	flags.StringVar(&a.kmc, "kmc", "", "the KMC's `HOST:PORT` (default the one given at enrolment)")
	flags.Var((*addressList)(&a.css), "css", "the storage server's `HOST:PORT`, or several of a cluster's nodes with commas between them (default as given at enrolment)")
	a.timeout, a.nodeTimeout = 30*time.Second, 1500*time.Millisecond
	flags.Var((*cli.Duration)(&a.timeout), "timeout", "give up when the server stays silent for this long")
	flags.Var((*cli.Duration)(&a.nodeTimeout), "node-timeout", "in a cluster, go on without a node whose first answer is this much later than the others'")
	flags.BoolVar(&a.json, "json", false, "print the result as JSON")
	root.AddCommand(a.enrollCommand(), a.putCommand(), a.getCommand(), a.lsCommand(), a.rmCommand(), a.auditCommand(), a.demoCommand())
	root.AddCommand(a.editCommands()...)
	root.AddCommand(a.logCommand(), a.retentionCommand(), a.gcCommand(), a.recoverCommand(), a.hotCommand(), a.weightCommand(), a.rebalanceCommand())
	root.AddCommand(a.repairCommand(), a.grantCommand(), a.revokeCommand(), a.grantsCommand(), a.evidenceCommand(), a.rotateCommand())
	root.AddCommand(a.watchCommand(), a.gatewayCommand(), a.treeCommand())
	cli.MarkArguments(root, "all", "root", "name", "offset", "length", "size", "format", "adopt", "keep-all", "keep-for", "keep-versions")
	return cli.Main(root, exitCode)
}

func exitCode(err error) cli.ExitCode {
	switch {
	case errors.Is(err, client.ErrDamaged), errors.Is(err, client.ErrRollback), errors.Is(err, treefile.ErrMismatch):
		return cli.ExitDamaged
	case errors.Is(err, client.ErrUnreachable):
		return cli.ExitNoVerdict
	case errors.Is(err, client.ErrPartial):
		return cli.ExitPartial
	case errors.Is(err, client.ErrInvalid):
		return cli.ExitUsage
	}
	return cli.ExitError
}

// localFile is in the folder of an agent that was enrolled with --local.
const (
	localFile   = "local.json"
	localFormat = 1
)

type localSettings struct {
	Store []byte `json:"store_base64"` // a path need not be UTF-8
}

func (a *agent) withVolume(cmd *cobra.Command, do func(*client.Volume) error) error {
	return a.withClient(cmd, func(c *client.Client) error { return do(c.Volume(a.volume)) })
}

// withClient calls do with the local servers running, if the agent has them.
func (a *agent) withClient(cmd *cobra.Command, do func(*client.Client) error) (err error) {
	if least := min(a.timeout, a.nodeTimeout); least <= 0 {
		return cli.Usagef("--timeout and --node-timeout must be more than zero, not %v", least)
	}
	options := client.Options{KMC: a.kmc, CSS: a.css, Timeout: a.timeout, NodeTimeout: a.nodeTimeout, Warn: func(err error) { a.warn(cmd, err.Error()) }}
	servers, err := a.startLocal(cmd)
	if err != nil {
		return err
	}
	if servers != nil {
		defer func() { err = errors.Join(err, servers.Close()) }()
		options.KMC, options.CSS = servers.KMC.Address, servers.CSS.Address
		if id, _ := pki.Load(a.dir); id != nil && id.Expired(time.Now()) { // Open reports any error
			if _, err := enrollWith(cmd.Context(), servers, a.dir, client.EnrollOptions{}); err != nil {
				return err
			}
		}
	}
	c, err := client.Open(a.dir, options)
	if err != nil {
		return err
	}
	defer c.Close()
	defer a.progress.clear()
	return do(c)
}

func (a *agent) startLocal(cmd *cobra.Command) (*local.Servers, error) {
	var settings localSettings
	if err := durable.ReadJSON(filepath.Join(a.dir, localFile), localFormat, &settings); errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	a.store = string(settings.Store)
	servers, err := local.Start(cmd.Context(), local.Config{Dir: a.store})
	if errors.Is(err, local.ErrStoreCorrupt) {
		return nil, fmt.Errorf("%w: %w", client.ErrDamaged, err)
	} else if err != nil {
		return nil, fmt.Errorf("%w from the local store: %w", client.ErrUnreachable, err)
	}
	return servers, nil
}

func (a *agent) warn(cmd *cobra.Command, message string) {
	if a.log != nil {
		a.log.Warn(message)
		return
	}
	if last := a.lastWarning.Swap(&message); last != nil && *last == message {
		return // a second attempt has met the same
	}
	a.progress.interrupt(func() { fmt.Fprintf(cmd.ErrOrStderr(), "tvm-agent: warning: %s\n", cli.Line(message)) })
}

// report prints a result in the form that was asked for.
func (a *agent) report(w io.Writer, asJSON any, asText func(io.Writer)) error {
	if a.json {
		return cli.PrintJSON(w, asJSON)
	}
	out := bufio.NewWriter(w)
	asText(out)
	return out.Flush()
}

func (a *agent) snapshot(s client.Snapshot) report.Snapshot { return report.OfSnapshot(a.volume, s) }

func printDamage(w io.Writer, damage []cli.Damage) {
	for _, d := range damage {
		fmt.Fprintf(w, "  %v\n", d)
	}
}
