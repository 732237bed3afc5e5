// Package node makes a storage server one of a cluster. It decides heads through etcd,
// rebuilds the pieces that the server lacks from the other nodes, and audits them all while
// it is the elected checker. None of that needs a tenant or its secret keys.
package node

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/cluster"
	"github.com/holdfast-pdp/holdfast/internal/css"
	"github.com/holdfast-pdp/holdfast/internal/periodic"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

const (
	heartbeat = 500 * time.Millisecond
	// surveyEvery is the pause between readings of all volumes. A watch fills the gaps.
	surveyEvery = 30 * time.Second
	membersNote = "cluster members"
)

// Config says how a server takes part.
type Config struct {
	Registry *cluster.Registry
	// Advertise is where others reach it. Empty means where it listens.
	Advertise, Zone string
	// As the checker, it samples each node of each volume every CheckEvery, and audits it
	// fully every FullCheckEvery. Zero means never.
	CheckEvery, FullCheckEvery time.Duration
	Log                        *slog.Logger
}

// A Node implements css.Cluster.
type Node struct {
	pb.UnimplementedClusterServiceServer

	config   Config
	registry *cluster.Registry
	server   *css.Server
	store    *store.Store
	name     string
	peers    *transport.Pool
	chores   *chores
	metrics  metrics

	// cutOff makes calls do without etcd at once, until a heartbeat reaches it again.
	cutOff   atomic.Bool
	members  atomic.Pointer[cluster.Members]
	volumes  sync.Map // volume.ID → *cluster.Volume, as last read
	adopting sync.Map // volume.ID → *sync.Mutex
	// listing keeps a new unsharded volume from being struck off etcd's list before it is stored.
	listing sync.RWMutex
}

// Join makes server a node, before it serves.
func Join(server *css.Server, config Config) {
	n := &Node{
		config: config, registry: config.Registry, server: server, store: server.Store(), name: server.Identity().Name,
		peers: transport.NewPool(server.Identity()), chores: newChores(),
	}
	members := cluster.Members{}
	note, _ := n.store.Note(membersNote)
	_ = json.Unmarshal(note, &members) // it only serves until etcd answers
	n.members.Store(&members)
	n.store.MayCollect = n.mayCollect
	server.Join(n)
}

// Run implements css.Cluster.
func (n *Node) Run(ctx context.Context, address net.Addr, registry prometheus.Registerer) {
	defer n.peers.Close()
	n.register(registry)
	self, log := cluster.Member{Address: cmp.Or(n.config.Advertise, address.String()), Zone: n.config.Zone}, n.config.Log
	var work sync.WaitGroup
	defer work.Wait()
	work.Go(func() {
		periodic.Run(ctx, heartbeat, log, "taking part in the cluster", func(ctx context.Context) error {
			// The list comes first, so that no drain meets a node that is up and has none.
			// A failure must not keep the node out, and the chore below reports it.
			_ = n.listUnsharded(ctx)
			return n.registry.Join(ctx, n.name, self, n.check)
		})
	})
	work.Go(func() { periodic.Run(ctx, surveyEvery, log, "listing the unsharded volumes", n.listUnsharded) })
	work.Go(func() {
		periodic.Run(ctx, heartbeat, log, "reaching etcd", n.readMembers)
	})
	work.Go(func() { periodic.Run(ctx, heartbeat, log, "following the volumes", n.follow) })
	for range menders {
		work.Go(func() { n.chores.work(ctx, n.tend) })
	}
}

func (n *Node) known() cluster.Members { return *n.members.Load() }

func (n *Node) readMembers(ctx context.Context) error {
	members, err := n.registry.Members(context.WithoutCancel(ctx))
	if err := n.heard(err); err != nil {
		return err
	}
	before, _ := json.Marshal(*n.members.Swap(&members)) // they have only plain fields
	if after, _ := json.Marshal(members); !bytes.Equal(before, after) {
		return n.store.PutNote(membersNote, after)
	}
	return nil
}

// heard notes how a call to etcd has ended. It must not have been under a caller's
// deadline, or any caller could make etcd seem down for all.
func (n *Node) heard(err error) error {
	n.cutOff.Store(err != nil)
	return err
}

var errCutOff = status.Error(codes.Unavailable, "it can't reach etcd")

func (n *Node) isCutOff() bool { return n.cutOff.Load() || n.registry.Down() }

// read returns what etcd has of a volume now.
func (n *Node) read(ctx context.Context, id volume.ID) (*cluster.Volume, error) {
	if n.isCutOff() {
		return nil, errCutOff
	}
	v, err := n.registry.Volume(context.WithoutCancel(ctx), id)
	if err := n.heard(err); err != nil {
		return nil, err
	} else if v.Unreadable != nil {
		return nil, v.Unreadable
	}
	return v, nil
}

// follow has every volume looked at, and then each that changes, for one survey's time.
func (n *Node) follow(ctx context.Context) error {
	volumes, revision, err := n.registry.Volumes(ctx)
	if err != nil {
		return err
	}
	held, err := n.store.Placed() // etcd may have lost some
	n.volumes.Clear()
	for _, v := range volumes {
		if n.remember(v); v.Placement != nil && v.Placement.PieceOf(n.name) >= 0 {
			held = append(held, v.ID)
		}
	}
	for _, id := range held {
		n.chores.add(id, false)
	}
	n.reportVersions(ctx, volumes)
	// After a rollback, a watch would wait in silence for revisions that it has seen.
	ctx, cancel := context.WithTimeout(ctx, surveyEvery)
	defer cancel()
	go periodic.Run(ctx, heartbeat/5, n.config.Log, "", func(context.Context) error {
		if n.isCutOff() {
			cancel()
		}
		return nil
	})
	n.registry.Watch(ctx, revision, func(id volume.ID) {
		if v, err := n.read(ctx, id); err == nil {
			n.remember(v)
		}
		n.chores.add(id, false)
	})
	return err
}

// reportVersions shows at once on which volumes the node is behind. Their chores may wait for hours.
func (n *Node) reportVersions(ctx context.Context, volumes []*cluster.Volume) {
	for _, v := range cluster.Holding(volumes, n.name) {
		if n.isCutOff() {
			return
		}
		s := &share{Volume: n.store.Volume(v.ID), decided: v}
		if s.hasOtherPlacement() {
			continue
		}
		_ = n.reportVersion(ctx, s) // its chore tries again, and logs a failure
	}
}

// remember keeps v, unless a later reading has overtaken it.
func (n *Node) remember(v *cluster.Volume) {
	for {
		old, loaded := n.volumes.LoadOrStore(v.ID, v)
		if !loaded || old.(*cluster.Volume).Revision >= v.Revision || n.volumes.CompareAndSwap(v.ID, old, v) {
			return
		}
	}
}

// placed returns the cluster's volumes as they were last read.
func (n *Node) placed() (volumes []*cluster.Volume) {
	n.volumes.Range(func(_, v any) bool {
		if v := v.(*cluster.Volume); v.Placement != nil {
			volumes = append(volumes, v)
		}
		return true
	})
	return volumes
}

// CheckNode implements css.Cluster.
func (n *Node) CheckNode(ctx context.Context, caller pki.Party) error {
	if _, known := n.known()[caller.Name]; known {
		return nil
	}
	// It may just have joined, which only etcd can tell.
	if n.isCutOff() {
		return errCutOff
	}
	err := n.readMembers(ctx)
	if _, known := n.known()[caller.Name]; known {
		return nil
	}
	if err != nil {
		return err
	}
	return status.Errorf(codes.PermissionDenied, "%v is no node of this server's cluster", caller)
}

// Damaged implements css.Cluster.
func (n *Node) Damaged(id volume.ID) { n.chores.add(id, true) }
