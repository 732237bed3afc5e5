package rig

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/cluster"
)

// A Cluster is a Rig whose storage server is the first of several nodes.
type Cluster struct {
	*Rig
	Etcd *Etcd
	// Nodes are named node-1, node-2 and so on, and lie in the zones a, b and c in turn.
	Nodes []*Server

	flags []string
}

// NewCluster starts nothing.
func NewCluster(ctx context.Context, bin, dir string, cssFlags ...string) (*Cluster, error) {
	etcd, err := newEtcd(ctx, bin, dir)
	return &Cluster{Rig: newRig(bin, dir), Etcd: etcd, flags: cssFlags}, err
}

// StartCluster starts etcd, a KMC and the nodes in dir, and enrols the tenant.
func StartCluster(ctx context.Context, bin, dir string, nodes int, cssFlags ...string) (_ *Cluster, err error) {
	c, err := NewCluster(ctx, bin, dir, cssFlags...)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			c.Stop()
		}
	}()
	err = cmp.Or(c.Etcd.Start(ctx), c.startKMC(ctx))
	for i := 0; i < nodes && err == nil; i++ {
		_, err = c.AddNode(ctx)
	}
	if err != nil {
		return nil, err
	}
	c.CSS = c.Nodes[0]
	return c, c.Enroll(ctx, c.DirOf("tvm-agent"), "tenant", "acme")
}

// Stop kills all servers.
func (c *Cluster) Stop() {
	for _, node := range c.Nodes {
		node.Kill()
	}
	c.Rig.Stop()
	c.Etcd.Kill()
}

// Name returns that of a node.
func (s *Server) Name() string { return filepath.Base(s.Dir) }

// Node returns the node of that name.
func (c *Cluster) Node(name string) *Server {
	return c.Nodes[slices.IndexFunc(c.Nodes, func(s *Server) bool { return s.Name() == name })]
}

// AddNode starts one more, with an empty folder.
func (c *Cluster) AddNode(ctx context.Context) (*Server, error) {
	node := c.Storage(fmt.Sprint("node-", len(c.Nodes)+1))
	c.Nodes = append(c.Nodes, node)
	return node, c.Enrol(ctx, node)
}

// Enrol starts a node with a new token, and etcd at the given address or else its own.
func (c *Cluster) Enrol(ctx context.Context, node *Server, etcd ...string) error {
	token, err := c.Token(ctx, "server", node.Name())
	if err != nil {
		return err
	}
	zone := string(rune('a' + slices.Index(c.Nodes, node)%3))
	node.Flags = slices.Concat([]string{"--kmc", c.KMC.Address, "--token", token, "--zone", zone}, c.Etcd.Flags(append(etcd, c.Etcd.Address)[0]), c.flags)
	return c.Start(ctx, node)
}

// Start starts nodes, and returns once etcd has them at their addresses.
func (c *Cluster) Start(ctx context.Context, nodes ...*Server) error {
	for _, node := range nodes {
		if err := node.Start(ctx); err != nil {
			return err
		}
		if err := c.awaitJoin(ctx, node); err != nil {
			return err
		}
	}
	return nil
}

// AwaitRunningNodes returns once etcd has all nodes that run. A new etcd gets each when
// that notices the loss of its lease.
func (c *Cluster) AwaitRunningNodes(ctx context.Context) error {
	for _, node := range c.Nodes {
		if node.process == nil {
			continue
		}
		if err := c.awaitJoin(ctx, node); err != nil {
			return err
		}
	}
	return nil
}

func (c *Cluster) awaitJoin(ctx context.Context, node *Server) error {
	registry, err := cluster.Open(c.Etcd.Config(c.Etcd.Address))
	if err != nil {
		return err
	}
	defer registry.Close()
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	for {
		members, err := registry.Members(ctx)
		if err != nil {
			return err
		}
		if member := members[node.Name()]; member.Live && member.Address == node.Address {
			return nil
		}
		time.Sleep(5 * time.Millisecond)
	}
}

// Destroy kills a node and deletes its folder.
func (s *Server) Destroy() error {
	s.Kill()
	return os.RemoveAll(s.dir())
}

// Operator returns a command of 'css cluster'.
func (c *Cluster) Operator(ctx context.Context, args ...string) *exec.Cmd {
	return c.Command(ctx, "css", slices.Concat([]string{"cluster"}, args, c.Etcd.Flags(c.Etcd.Address))...)
}

// A Status has the fields of 'css cluster status' that callers look at.
type Status struct {
	Verdict, Checker string
	Nodes            []struct {
		Name, Zone string
		Up         bool
		Volumes    int
	}
	Volumes []struct {
		Spare int `json:"spare_nodes"`
		Nodes []Share
	}
}

// A Share is one node of one volume.
type Share struct {
	Name, State, Error string
	Damaged            []cli.Damage
	Mending            bool
	Rebuilt            uint64 `json:"rebuilt_pieces"`
}

// Status runs 'css cluster status'.
func (c *Cluster) Status(ctx context.Context) (s Status, _ error) {
	out, err := Output(c.Operator(ctx, "status", "--json"))
	return s, cmp.Or(err, json.Unmarshal(out, &s))
}
