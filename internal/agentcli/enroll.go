package agentcli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/durable"
	"github.com/holdfast-pdp/holdfast/internal/local"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func (a *agent) enrollCommand() *cobra.Command {
	var options client.EnrollOptions
	var token cli.TokenFlags
	var ifNew bool
	var store string
	cmd := &cobra.Command{
		Use:   "enroll {--kmc HOST:PORT --css HOST:PORT --token TOKEN | --local STORE}",
		Short: "Get an identity and keys",
		Long: `Trade a token from 'kmc token' for an identity and keys, and keep them in --dir.

By default the KMC issues the keys, so a lost machine can enrol again and read its
data, and so the KMC could read it too. With --own-keys only this agent has them.

For a cluster, give --css several nodes, with commas between them. One that is up is
enough, now and later.

With --local there are no servers to start: each command runs them itself, on the
folder STORE. That folder then also holds the KMC's master key; add --own-keys if
others can read it.`,
		Example: `  tvm-agent enroll --kmc kmc.example:7400 --css store.example:7401 --token-file acme.token
  tvm-agent enroll --kmc kmc.example:7400 --css n1.example:7401,n2.example:7401 --token-file acme.token
  tvm-agent enroll --local /mnt/backup/holdfast --own-keys`,
		Args: cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if ifNew && enrolled(a.dir) != nil {
				return nil
			} else if options.Token, err = token.Read(cmd.Context(), a.kmc); err != nil {
				return err
			}
			if options.KMC, options.CSS = a.kmc, a.css; cmd.Flag("timeout").Changed {
				options.Timeout = a.timeout
			}
			var done *client.Enrollment
			switch given := options.KMC + options.CSS + options.Token; {
			case store != "" && given != "":
				return cli.Usagef("--local runs its own servers, and takes no --kmc, --css or --token")
			case store != "":
				done, err = enrollLocal(cmd.Context(), a.dir, store, options)
			case options.KMC == "" || options.CSS == "" || options.Token == "":
				return cli.Usagef("give --kmc, --css and --token (from 'kmc token'), or --local")
			default:
				done, err = enrollRemote(cmd.Context(), a.dir, options)
			}
			if err != nil {
				return err
			}
			if done.Warning != "" {
				a.warn(cmd, done.Warning)
			}
			return a.reportEnrollment(cmd.OutOrStdout(), done)
		},
	}
	cmd.Flags().BoolVar(&ifNew, "if-new", false, "do nothing, and print nothing, if the folder has a valid identity")
	token.Register(cmd.Flags(), "the `TOKEN` from 'kmc token'")
	cmd.Flags().StringVar(&store, "local", "", "keep the data in the folder `STORE`, with no servers to start")
	cmd.Flags().BoolVar(&options.OwnKeys, "own-keys", false, "make the keys here, and show the KMC only the public half")
	cmd.Flags().StringVar(&options.KeyFile, "key-file", "", "use the own keys in this `FILE`, the tenant.key of another agent")
	return cmd
}

// enrolled returns nil unless dir has an identity that has not expired.
func enrolled(dir string) *pki.Identity {
	if id, err := pki.Load(dir); err == nil && pki.CheckDates(id.Certificate(), time.Now()) == nil {
		return id
	}
	return nil
}

func enrollRemote(ctx context.Context, dir string, options client.EnrollOptions) (*client.Enrollment, error) {
	done, err := client.Enroll(ctx, dir, options)
	if err != nil {
		return nil, err
	}
	if err := os.Remove(filepath.Join(dir, localFile)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	return done, nil
}

func enrollLocal(ctx context.Context, dir, store string, options client.EnrollOptions) (_ *client.Enrollment, err error) {
	if id := enrolled(dir); id != nil {
		return nil, fmt.Errorf("%s is already enrolled as %v; use another --dir", dir, id.Party)
	}
	if store, err = filepath.Abs(store); err != nil {
		return nil, err
	}
	servers, err := local.Start(ctx, local.Config{Dir: store, Create: true})
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, servers.Close()) }()
	if err := durable.MkdirAll(dir); err != nil {
		return nil, err
	}
	if err := durable.WriteJSON(filepath.Join(dir, localFile), localFormat, localSettings{[]byte(store)}); err != nil {
		return nil, err
	}
	return enrollWith(ctx, servers, dir, options)
}

func enrollWith(ctx context.Context, servers *local.Servers, dir string, options client.EnrollOptions) (_ *client.Enrollment, err error) {
	options.KMC, options.CSS = servers.KMC.Address, servers.CSS.Address
	if options.Token, err = servers.Token(pki.Party{Role: pki.Tenant, Name: local.Name}); err != nil {
		return nil, err
	}
	return client.Enroll(ctx, dir, options)
}

func (a *agent) reportEnrollment(w io.Writer, done *client.Enrollment) error {
	asJSON := map[string]any{"role": done.Role, "name": done.Name, "server": done.Server, "own_keys": done.KeyFile != ""}
	return a.report(w, asJSON, func(w io.Writer) {
		fmt.Fprintf(w, "enrolled as the %s %s, with the server %s\n", done.Role, done.Name, done.Server)
		if done.KeyFile != "" {
			fmt.Fprintf(w, "back up %s: without it, nobody can read the data\n", cli.Name(done.KeyFile))
		}
	})
}
