// Package css is the storage server. It keeps tenants' volumes, signs a receipt
// only for what it has checked and synced, and answers challenges.
package css

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/boltdb"
	"github.com/holdfast-pdp/holdfast/internal/periodic"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

const kmcWait = 5 * time.Second

// Config says how to open a server.
type Config struct {
	Dir string
	// KMC is the KMC's address.
	KMC string
	// Token is called only if Dir holds no identity yet, or one that has expired. It may return "".
	Token func() (string, error)
	Store store.Options
	Log   *slog.Logger
	// CollectEvery is the pause between garbage collections. Zero means only when a
	// tenant asks. They spare blocks that are younger than CollectGrace.
	CollectEvery, CollectGrace time.Duration
	// ScrubEvery is the time from the end of one scrub to the start of the next, and
	// ScrubRate the bytes that it reads in a second. Either at zero means no scrub.
	ScrubEvery time.Duration
	ScrubRate  uint64
	// MaxProofs bounds the proofs under way for one party. Zero means 4.
	MaxProofs int
}

// A Server is an open storage server.
type Server struct {
	pb.UnimplementedStorageServiceServer

	config   Config
	identity *pki.Identity
	store    *store.Store
	kmcConn  *grpc.ClientConn
	kmc      pb.KeyServiceClient
	tenants  sync.Map // name → *tenant
	trackers sync.Map // volume.ID → *tracker
	provers  sync.Map // pki.Party → *semaphore.Weighted
	grants   *grantCache
	revoked  atomic.Pointer[map[pki.KeyID]bool]
	scrub    scrubber
	cluster  Cluster // nil on a single server
}

// Open opens the server in config.Dir, and first enrols it if it is new.
func Open(ctx context.Context, config Config) (*Server, error) {
	identity, err := pki.Load(config.Dir)
	if errors.Is(err, pki.ErrNoIdentity) || err == nil && identity.Role == pki.Server && identity.Expired(time.Now()) {
		identity, err = enroll(ctx, config, identity)
	}
	if err != nil {
		return nil, err
	}
	if identity.Role != pki.Server {
		return nil, fmt.Errorf("%s belongs to %v; give the server a folder of its own", config.Dir, identity.Party)
	}
	s := &Server{config: config, identity: identity}
	if s.kmcConn, err = transport.Dial(config.KMC, identity.ClientTLS(pki.TheKMC)); err != nil {
		return nil, err
	}
	s.kmc = pb.NewKeyServiceClient(s.kmcConn)
	s.grants = &grantCache{kmc: s.kmc, keysOf: s.KeysOf, now: time.Now}
	if s.store, err = store.Open(config.Dir, config.Store); err != nil {
		return nil, errors.Join(err, s.kmcConn.Close())
	}
	return s, nil
}

// Store returns the server's store.
func (s *Server) Store() *store.Store { return s.store }

// Close closes the store.
func (s *Server) Close() error {
	if err := s.saveCounts(); err != nil { // they only ever shorten a proof
		s.config.Log.Warn("saving the counts failed", "error", err)
	}
	return errors.Join(s.kmcConn.Close(), s.store.Close())
}

// Serve serves until ctx ends.
func (s *Server) Serve(ctx context.Context, listener net.Listener, metrics prometheus.Registerer) error {
	s.loadRevoked()
	s.loadScrub()
	s.register(metrics)
	var chores sync.WaitGroup
	defer chores.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	chores.Go(func() {
		periodic.Run(ctx, time.Hour, s.config.Log, "renewing the certificate", func(ctx context.Context) error {
			ctx, cancel := context.WithTimeout(ctx, kmcWait)
			defer cancel()
			return transport.Renew(ctx, s.kmc, s.identity, s.config.Dir)
		})
	})
	chores.Go(func() {
		periodic.Run(ctx, saveCountsEvery, s.config.Log, "saving the counts", func(context.Context) error { return s.saveCounts() })
	})
	if s.config.CollectEvery > 0 {
		chores.Go(func() { periodic.Run(ctx, s.config.CollectEvery, s.config.Log, "garbage collection", s.collectAll) })
	}
	if s.config.ScrubEvery > 0 && s.config.ScrubRate > 0 {
		chores.Go(func() {
			periodic.Run(ctx, min(s.config.ScrubEvery, time.Minute), s.config.Log, "the scrub", s.scrubIfDue)
		})
	}
	chores.Go(func() { periodic.Run(ctx, kmcPoll, s.config.Log, "asking the KMC who is revoked", s.pollRevoked) })
	chores.Go(func() { periodic.Run(ctx, kmcPoll/4, s.config.Log, "asking the KMC for grants", s.grants.poll) })
	server := transport.NewServer(transport.ServerConfig{
		TLS: s.identity.ServerTLS(false), Log: s.config.Log, Metrics: metrics, StatusOf: statusOf,
		Revoked: func(key pki.KeyID) bool { return (*s.revoked.Load())[key] },
	})
	pb.RegisterStorageServiceServer(server, s)
	if s.cluster != nil {
		pb.RegisterClusterServiceServer(server, s.cluster)
		chores.Go(func() { s.cluster.Run(ctx, listener.Addr(), metrics) })
	}
	return server.Run(ctx, listener)
}

func statusOf(err error) codes.Code {
	for _, known := range []struct {
		err  error
		code codes.Code
	}{
		{boltdb.ErrCorrupt, codes.DataLoss},
		{store.ErrFull, codes.ResourceExhausted},
		{store.ErrQuota, codes.ResourceExhausted},
		{store.ErrConflict, codes.Aborted},
		{store.ErrIncomplete, codes.FailedPrecondition},
		{errNoPowers, codes.FailedPrecondition},
		{challenge.ErrBadVolume, codes.InvalidArgument},
		{challenge.ErrBadChallenge, codes.InvalidArgument},
		{transport.ErrUnreachable, codes.Unavailable},
		{context.Canceled, codes.Canceled},
		{context.DeadlineExceeded, codes.DeadlineExceeded},
	} {
		if errors.Is(err, known.err) {
			return known.code
		}
	}
	return codes.Internal
}
