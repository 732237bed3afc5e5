package agentcli

import (
	"cmp"
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/internal/watch"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func (a *agent) watchCommand() *cobra.Command {
	var daemon cli.DaemonFlags
	var config watch.Config
	var webhook cli.Secret
	var tenants []string
	every, period, silence := cli.Duration(10*time.Minute), cli.Duration(30*24*time.Hour), cli.Duration(time.Hour)
	budget := cli.Size(1 << 30)
	cmd := &cobra.Command{
		Use:   "watch",
		Short: "Audit on a schedule, and tell of any change",
		Long: `Audit until SIGTERM: all volumes of the tenant, all that an auditor has grants for, or
those chosen by --volume and --tenant.

Each audit is a random sample, and the next share of a walk that covers every block of every
kept version within --period, in an order that the server can't predict. The walk and the
history go on after a restart.

With --http-listen there are a status page and Prometheus metrics; the page shows file
names, and asks for no password.`,
		Example: `  tvm-agent watch --http-listen 127.0.0.1:7403
  tvm-agent watch --every 5m --period 7d --budget 2GiB --webhook-file hook.url`,
		Args: cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if every == 0 || period < every || silence == 0 {
				return cli.Usagef("--every and --silent-after must be more than zero, and --period at least --every")
			}
			var errLog, errHook error
			a.log, errLog = daemon.Logger(cmd.ErrOrStderr())
			config.Webhook, errHook = webhook.Read()
			if err := cmp.Or(errLog, errHook, checkSample(config.Audit), cli.Exit(cli.ExitUsage, watch.CheckWebhook(config.Webhook))); err != nil {
				return err
			}
			config.Dir, config.Log, config.SilentAfter = filepath.Join(a.dir, "watch"), a.log, time.Duration(silence)
			config.Audit.Walk = &client.Walk{Period: time.Duration(period), Every: time.Duration(every), Budget: uint64(budget)}
			config.Volumes = func(ctx context.Context, c *client.Client) ([]*client.Volume, error) {
				if cmd.Flag("volume").Changed && (!c.IsAuditor() || len(tenants) > 0) {
					return a.volumesOf(c, tenants), nil
				}
				volumes, err := a.granted(ctx, c, tenants)
				return slices.DeleteFunc(volumes, func(v *client.Volume) bool { return cmd.Flag("volume").Changed && v.Name() != a.volume }), err
			}
			config.Wanted = func(id volume.ID) bool {
				ofVolume := !cmd.Flag("volume").Changed || id.Volume == a.volume
				return ofVolume && (len(tenants) == 0 || slices.Contains(tenants, id.Tenant))
			}
			return a.lendClient(cmd, func(lend watch.Lender) error {
				config.Client = lend
				return runWatch(cmd.Context(), &daemon, config)
			})
		},
	}
	flags := cmd.Flags()
	flags.Var(&every, "every", "pause between half of this and all of it after each audit of a volume")
	flags.Var(&period, "period", "cover every block of the kept versions within this time")
	flags.Var(&budget, "budget", "have the server read at most this much for one audit")
	flags.Var(&silence, "silent-after", "escalate when there has been no verdict for this long")
	flags.StringSliceVar(&tenants, "tenant", nil, "as an auditor, watch only this `TENANT`; may be repeated")
	webhook.Register(flags, "webhook", "POST to this `URL` when a volume's state changes")
	sampleFlags(flags, &config.Audit)
	daemon.Register(flags, "the status page, /metrics, /healthz and /readyz")
	return cmd
}

// lendClient runs local servers only for each use, so that other commands can have them in between.
func (a *agent) lendClient(cmd *cobra.Command, run func(watch.Lender) error) error {
	if _, err := os.Stat(filepath.Join(a.dir, localFile)); err != nil {
		return a.withClient(cmd, func(c *client.Client) error {
			return run(func(use func(*client.Client) error) error { return use(c) })
		})
	}
	var mu sync.Mutex
	return run(func(use func(*client.Client) error) error {
		mu.Lock()
		defer mu.Unlock()
		return a.withClient(cmd, use)
	})
}

func runWatch(ctx context.Context, daemon *cli.DaemonFlags, config watch.Config) error {
	w, err := watch.Open(config)
	if err != nil {
		return err
	}
	return errors.Join(daemon.Beside(ctx, config.Log, w.Routes(), w.Run), w.Close())
}
