package kmc

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"path/filepath"
	"sync"
	"time"

	"google.golang.org/grpc/codes"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/armor"
	"github.com/holdfast-pdp/holdfast/internal/boltdb"
	"github.com/holdfast-pdp/holdfast/internal/periodic"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/transport"
)

// A Server is an open KMC.
type Server struct {
	pb.UnimplementedKeyServiceServer

	dir       string
	log       *slog.Logger
	master    [32]byte
	authority *pki.Authority
	identity  *pki.Identity
	db        *boltdb.DB
}

// Open opens the KMC that Init made in dir.
func Open(dir string, log *slog.Logger) (*Server, error) {
	ca, err := readAuthority(dir)
	if err != nil {
		return nil, err
	}
	s := &Server{dir: dir, log: log}
	if s.master, err = armor.MasterKey.ReadKey(filepath.Join(dir, masterFile)); err != nil {
		return nil, err
	}
	if s.authority, err = pki.OpenAuthority(s.master, ca); err != nil {
		return nil, err
	}
	if s.identity, err = s.authority.NewIdentity(pki.TheKMC, time.Now()); err != nil {
		return nil, err
	}
	if s.db, err = boltdb.Open(filepath.Join(dir, databaseFile), boltdb.ReadWrite, databaseFormat); err != nil {
		return nil, err
	}
	return s, nil
}

// Close closes the database.
func (s *Server) Close() error { return s.db.Close() }

// Serve serves until ctx ends.
func (s *Server) Serve(ctx context.Context, listener net.Listener) error {
	var chores sync.WaitGroup
	defer chores.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	chores.Go(func() {
		periodic.Run(ctx, time.Hour, s.log, "upkeep", func(context.Context) error {
			return errors.Join(s.renewOwnCertificate(), s.forgetExpiredTokens())
		})
	})
	server := transport.NewServer(s.identity.ServerTLS(true), s.log, func(error) codes.Code { return codes.Internal })
	pb.RegisterKeyServiceServer(server, s)
	return server.Run(ctx, listener)
}

func (s *Server) renewOwnCertificate() error {
	if !s.identity.Due(time.Now()) {
		return nil
	}
	cert, err := s.authority.Issue(pki.TheKMC, s.identity.Certificate().PublicKey, time.Now())
	if err != nil {
		return err
	}
	return s.identity.Replace(cert)
}
