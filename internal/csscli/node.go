package csscli

import (
	"cmp"
	"log/slog"
	"net"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/cluster"
	"github.com/holdfast-pdp/holdfast/internal/node"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// etcdFlags are those of a node, and of the commands that manage a cluster.
type etcdFlags struct{ cluster.Config }

func (f *etcdFlags) register(flags *pflag.FlagSet) {
	flags.StringSliceVar(&f.Endpoints, "etcd", nil, "the `URLS` of the cluster's etcd, as in https://etcd-1.example:2379")
	flags.StringVar(&f.CA, "etcd-ca", "", "trust the authority in this PEM `FILE` for etcd (default the system's)")
	flags.StringVar(&f.Cert, "etcd-cert", "", "show etcd the certificate in this PEM `FILE`")
	flags.StringVar(&f.Key, "etcd-key", "", "the PEM `FILE` with that certificate's key")
}

func (f *etcdFlags) open() (*cluster.Registry, error) {
	if len(f.Endpoints) == 0 {
		return nil, cli.Usagef("--etcd is needed (or HOLDFAST_ETCD)")
	}
	registry, err := cluster.Open(f.Config)
	return registry, cli.Exit(cli.ExitUsage, err)
}

// nodeFlags make a server one of a cluster.
type nodeFlags struct {
	etcdFlags
	advertise, zone  string
	every, fullEvery cli.Duration
}

func (f *nodeFlags) register(flags *pflag.FlagSet) {
	f.etcdFlags.register(flags)
	f.every, f.fullEvery = cli.Duration(time.Hour), cli.Duration(7*24*time.Hour)
	flags.StringVar(&f.advertise, "advertise", "", "in a cluster: the `HOST:PORT` at which nodes and agents reach this one (default --listen)")
	flags.StringVar(&f.zone, "zone", "", "in a cluster: the `NAME` of this node's rack or site; a volume is spread over the zones")
	flags.Var(&f.every, "check-interval", "as the cluster's checker, sample every node this often; with 0, never")
	flags.Var(&f.fullEvery, "full-check-interval", "as the cluster's checker, audit every node fully this often; with 0, never")
}

// config returns one without a registry for a single server.
func (f *nodeFlags) config(listen string, log *slog.Logger) (config node.Config, err error) {
	config = node.Config{
		Advertise: strings.TrimSpace(f.advertise), Zone: strings.ToLower(strings.TrimSpace(f.zone)),
		CheckEvery: time.Duration(f.every), FullCheckEvery: time.Duration(f.fullEvery), Log: log,
	}
	if len(f.Endpoints) == 0 {
		if config.Advertise+config.Zone+f.CA+f.Cert+f.Key != "" {
			err = cli.Usagef("--advertise, --zone and the certificates for etcd are for a cluster; give --etcd too")
		}
		return config, err
	}
	address := cmp.Or(config.Advertise, listen)
	if err := cmp.Or(transport.CheckAddress(address), volume.CheckLabel("zone", cmp.Or(config.Zone, "none"))); err != nil {
		return config, cli.Exit(cli.ExitUsage, err)
	}
	if host, _, _ := net.SplitHostPort(address); host == "" || net.ParseIP(host).IsUnspecified() {
		return config, cli.Usagef("nobody can reach a node at %s; give --advertise HOST:PORT", address)
	}
	config.Registry, err = f.open()
	return config, err
}
