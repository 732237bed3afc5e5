// Package cluster is what the nodes of a cluster keep in etcd: who they are, which of them
// hold each volume, its latest head, and what the checker has found.
//
// Under /holdfast/v1/ the keys are
//
//	members/NODE/node                  its address and zone
//	members/NODE/live                  there while its lease lasts
//	members/NODE/leaving               it is being drained
//	volumes/TENANT/VOLUME/placement    its nodes
//	volumes/TENANT/VOLUME/head         the signed head that won the compare-and-swap
//	volumes/TENANT/VOLUME/request      an operator wants it checked
//	volumes/TENANT/VOLUME/finding/NODE what the checker found
//	volumes/TENANT/VOLUME/repair/NODE  what the node did about it
//	volumes/TENANT/VOLUME/version/NODE the node's latest version, while that is not etcd's
//	unsharded/NODE/listed              the node has listed the volumes that live on it alone
//	unsharded/NODE/volume/TENANT/VOLUME one of those
//	checker/LEASE                      the election
//
// Values other than the head are JSON. The version in the prefix is that of them all.
package cluster

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/status"

	"github.com/holdfast-pdp/holdfast/internal/textfile"
	"github.com/holdfast-pdp/holdfast/internal/transport"
)

const (
	root       = "/holdfast/v1/"
	membersKey = root + "members/"
	volumesKey = root + "volumes/"
	checkerKey = root + "checker"

	keysPerPage = 1000
)

// Config says where etcd is.
type Config struct {
	// Endpoints are URLs. Only those on loopback may be http.
	Endpoints []string
	// CA, Cert and Key are PEM files. Without CA, the system's authorities are trusted.
	CA, Cert, Key string
}

func (c Config) tls() (*tls.Config, error) {
	schemes := map[string]bool{}
	for _, endpoint := range c.Endpoints {
		u, err := url.Parse(endpoint)
		if err != nil || u.Scheme != "https" && u.Scheme != "http" || u.Port() == "" || u.User != nil || strings.Trim(u.Path, "/") != "" {
			return nil, errors.New("an endpoint of etcd is written as in https://etcd-1.example:2379")
		}
		if u.Scheme == "http" && u.Hostname() != "localhost" && !net.ParseIP(u.Hostname()).IsLoopback() {
			return nil, fmt.Errorf("%s has no TLS, and whoever can write to etcd can move and delete pieces; use https", endpoint)
		}
		schemes[u.Scheme] = true
	}
	switch {
	case len(schemes) != 1:
		return nil, errors.New("give endpoints of etcd that are all https or all http")
	case schemes["http"] && c.CA+c.Cert+c.Key != "":
		return nil, errors.New("certificates for etcd go with https endpoints")
	case schemes["http"]:
		return nil, nil
	case (c.Cert == "") != (c.Key == ""):
		return nil, errors.New("a certificate for etcd and its key go together")
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if c.CA != "" {
		pem, err := textfile.ReadPEM(c.CA)
		if config.RootCAs = x509.NewCertPool(); err != nil || !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, cmp.Or(err, fmt.Errorf("%s holds no certificate in PEM", c.CA))
		}
	}
	if c.Cert == "" {
		return config, nil
	}
	// The files are read for each connection, so that they can be renewed in place.
	config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		cert, errCert := textfile.ReadPEM(c.Cert)
		key, errKey := textfile.ReadPEM(c.Key)
		pair, err := tls.X509KeyPair(cert, key)
		if err != nil {
			err = fmt.Errorf("%s and %s are not a certificate and its key: %w", c.Cert, c.Key, err)
		}
		return &pair, cmp.Or(errCert, errKey, err)
	}
	_, err := config.GetClientCertificate(nil)
	return config, err
}

// A Registry is a connection to etcd. It is safe for concurrent use.
type Registry struct {
	client *clientv3.Client
	name   string
	// cause is the last error of the transport, which the client hides behind its deadline.
	cause atomic.Pointer[string]
}

// Open does not wait for etcd, which need not be up.
func Open(config Config) (*Registry, error) {
	config.Endpoints = slices.Clone(config.Endpoints)
	for i, endpoint := range config.Endpoints {
		config.Endpoints[i] = strings.TrimRight(strings.ToLower(strings.TrimSpace(endpoint)), "/")
	}
	security, err := config.tls()
	if err != nil {
		return nil, err
	}
	r := &Registry{name: "etcd at " + strings.Join(config.Endpoints, ", ")}
	r.client, err = clientv3.New(clientv3.Config{
		Endpoints: config.Endpoints, TLS: security, Logger: zap.NewNop(), DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: attemptWait,
		MaxUnaryRetries: 1, // that is one attempt: retry does the repeating
		DialOptions: []grpc.DialOption{
			grpc.WithNoProxy(), // HTTPS_PROXY is meant for other traffic
			// By default gRPC waits up to two minutes between attempts.
			grpc.WithConnectParams(grpc.ConnectParams{Backoff: backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 1.6, MaxDelay: time.Second}, MinConnectTimeout: attemptWait}),
			grpc.WithChainUnaryInterceptor(r.noteCause),
		},
	})
	return r, err
}

func (r *Registry) noteCause(ctx context.Context, method string, req, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
	err := invoke(ctx, method, req, reply, conn, options...)
	if err != nil && status.Code(err) != codes.Canceled { // which is our own doing
		r.cause.Store(new(status.Convert(err).Message()))
	}
	return err
}

// Close ends all calls.
func (r *Registry) Close() error { return r.client.Close() }

// Down reports whether every attempt to connect is failing.
func (r *Registry) Down() bool {
	return r.client.ActiveConnection().GetState() == connectivity.TransientFailure
}

func (r *Registry) explain(err error) error {
	if err == nil {
		return nil
	}
	text := err.Error()
	if cause := r.cause.Load(); cause != nil && errors.Is(err, context.DeadlineExceeded) {
		text = *cause
	}
	if errors.Is(err, rpctypes.ErrNoSpace) {
		text = "its quota is used up; run 'etcdctl compact REVISION', 'etcdctl defrag --cluster' and 'etcdctl alarm disarm', and start it with --auto-compaction-retention=1h"
	}
	return fmt.Errorf("%w from %s: %s", transport.ErrUnreachable, r.name, text)
}

func putJSON(key string, value any) clientv3.Op {
	b, _ := json.Marshal(value) // the records have only plain fields
	return clientv3.OpPut(key, string(b))
}

// scan visits the keys with a prefix, without it, as of one revision. Reads are linearizable.
func (r *Registry) scan(ctx context.Context, prefix string, visit func(key string, kv *mvccpb.KeyValue)) (revision int64, _ error) {
	for from := prefix; ; {
		page := clientv3.OpGet(from, clientv3.WithRange(clientv3.GetPrefixRangeEnd(prefix)), clientv3.WithLimit(keysPerPage), clientv3.WithRev(revision))
		resp, err := retry(ctx, r, func(ctx context.Context) (*clientv3.GetResponse, error) {
			resp, err := r.client.Do(ctx, page)
			return resp.Get(), err
		})
		if err != nil {
			return 0, r.explain(err)
		}
		for _, kv := range resp.Kvs {
			visit(strings.TrimPrefix(string(kv.Key), prefix), kv)
			from = string(kv.Key) + "\x00"
		}
		if revision = cmp.Or(revision, resp.Header.Revision); !resp.More || len(resp.Kvs) == 0 {
			return revision, nil
		}
	}
}
