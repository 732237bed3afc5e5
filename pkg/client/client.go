// Package client stores files on a Holdfast server, reads them back, and audits
// them. It is what tvm-agent is made of.
//
// The server is not trusted. Every operation first establishes the volume's latest
// signed head, and checks all that it then reads against that head.
//
// Names are strings of any bytes but NUL, with '/' between their parts. Structs may gain
// fields, so name them in literals, and don't compare structs with ==.
package client

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"time"

	"google.golang.org/grpc"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// DefaultVolume is the name of the volume that tvm-agent uses unless told otherwise.
const DefaultVolume = "default"

const (
	defaultTimeout     = 30 * time.Second
	defaultNodeTimeout = 1500 * time.Millisecond
)

// Options adjust a Client. The zero value is ready for use.
type Options struct {
	// KMC and CSS replace the addresses given at enrolment. The server must still
	// have the name that it had then. For a cluster, the address of any node will do,
	// or several with commas between them.
	KMC, CSS string
	// Timeout is how long the server may stay silent. Zero means 30 s. An operation
	// that makes progress may take any time.
	Timeout time.Duration
	// NodeTimeout is how long after the others a node of a cluster may give its first
	// answer, before the operation goes on without it. Zero means 1.5 s.
	NodeTimeout time.Duration
	// Warn, if set, is told what went wrong without failing an operation.
	Warn func(error)
}

// A Client is an enrolled agent. It is safe for concurrent use, and several
// processes may share one folder.
type Client struct {
	dir      string
	options  Options
	settings settings
	identity *pki.Identity
	keyrings sync.Map // tenant → *keyring
	// now dates new versions.
	now func() time.Time

	kmcConn *grpc.ClientConn
	kmc     pb.KeyServiceClient
	servers *transport.Pool
}

// Open opens the folder that Enroll has filled. It calls no server yet.
func Open(dir string, options Options) (*Client, error) {
	c := &Client{dir: dir, options: options, now: time.Now}
	if c.options.Warn == nil {
		c.options.Warn = func(error) {}
	}
	c.options.Timeout, c.options.NodeTimeout = cmp.Or(options.Timeout, defaultTimeout), cmp.Or(options.NodeTimeout, defaultNodeTimeout)
	var err error
	if c.identity, err = pki.Load(dir); errors.Is(err, pki.ErrNoIdentity) {
		return nil, fmt.Errorf("%w; run 'tvm-agent enroll' first, or check --dir", err)
	} else if err != nil {
		return nil, err
	}
	if c.identity.Role == pki.Server {
		return nil, fmt.Errorf("%s belongs to %v; check --dir", dir, c.identity.Party)
	}
	if err := c.settings.read(dir); err != nil {
		return nil, err
	}
	c.options.KMC = cmp.Or(options.KMC, c.settings.KMC)
	if _, err := parseAddresses(cmp.Or(options.CSS, c.settings.CSS)); err != nil {
		return nil, err
	}
	if c.kmcConn, err = transport.Dial(c.options.KMC, c.identity.ClientTLS(pki.TheKMC)); err != nil {
		return nil, err
	}
	c.kmc = pb.NewKeyServiceClient(c.kmcConn)
	c.servers = transport.NewPool(c.identity, grpc.WithUnaryInterceptor(watchCall), grpc.WithStreamInterceptor(watchStream))
	return c, nil
}

// home is the server that the agent enrolled with.
func (c *Client) home() endpoint { return c.addresses().home }

func (c *Client) server() pki.Party { return c.home().Party }

// IsAuditor reports whether the client enrolled as an auditor. An auditor can only Audit,
// Log and Hot, and only the volumes that it has a grant for.
func (c *Client) IsAuditor() bool { return c.identity.Role == pki.Auditor }

func (c *Client) mustBeTenant() error {
	if c.IsAuditor() {
		return fmt.Errorf("%s belongs to %v, and only a tenant can do this", c.dir, c.identity.Party)
	}
	return nil
}

// Close closes the client's connections.
func (c *Client) Close() error { return errors.Join(c.kmcConn.Close(), c.servers.Close()) }

// A Volume is a set of files under one signed head. The first Put makes it. It is
// safe for concurrent use.
type Volume struct {
	client *Client
	id     volume.ID
	// wanted is for a put that may make the volume.
	wanted volume.Shards
	// readsOnly is set on the copy that a get works with.
	readsOnly bool
	// repairsOnly is set too on the copy that repairs while the server's history is refused.
	repairsOnly bool
}

// Volume returns the tenant's volume of that name. It calls no server.
func (c *Client) Volume(name string) *Volume {
	return c.VolumeOf(c.identity.Name, name)
}

// VolumeOf returns a volume of any tenant, for an auditor. It calls no server.
func (c *Client) VolumeOf(tenant, name string) *Volume {
	return &Volume{client: c, id: volume.ID{Tenant: tenant, Volume: name}}
}

// Tenant returns the name of the volume's owner.
func (v *Volume) Tenant() string { return v.id.Tenant }

// Name returns the volume's name.
func (v *Volume) Name() string { return v.id.Volume }

// A Snapshot says which version of a volume an operation saw or made.
type Snapshot struct {
	// Version is zero if the volume has none yet.
	Version uint64
	// Fresh says that the KMC confirmed the server's latest version. Without the
	// KMC, a server could hide versions that only other agents have seen.
	Fresh bool
	// KMCBehind is how many of the server's versions the KMC lacked when the operation ended.
	// Whoever relies on the KMC would not notice a rollback of those. It is zero if the KMC
	// could not be asked.
	KMCBehind uint64
	// NodesSynced of a cluster's NodesTotal have acknowledged the version that the operation made.
	// Both are zero if it made none, and on a single server.
	NodesSynced, NodesTotal int
}
