// Package gateway serves one volume over HTTP, for programs that don't speak gRPC.
package gateway

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/sync/semaphore"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/report"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

const (
	minTokenSize = 16
	// maxRequests is the number of uploads that a server allows a tenant. Others wait for turnWait.
	maxRequests = 16
	turnWait    = 10 * time.Second
)

// CheckToken refuses a token that is short, or that no header could carry.
func CheckToken(token string) error {
	if len(token) < minTokenSize || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return fmt.Errorf("give --bearer-token-file with one line of %d or more ASCII characters and no spaces, as from 'head -c 24 /dev/urandom | base64'", minTokenSize)
	}
	return nil
}

type gateway struct {
	volume  *client.Volume
	options client.PutOptions
	token   [sha256.Size]byte
	log     *slog.Logger
	turns   *semaphore.Weighted
}

// New returns the handler of all routes. Each PUT has the options.
func New(volume *client.Volume, options client.PutOptions, token string, log *slog.Logger, metrics prometheus.Registerer) http.Handler {
	g := &gateway{volume, options, sha256.Sum256([]byte(token)), log, semaphore.NewWeighted(maxRequests)}
	mux := http.NewServeMux()
	for pattern, handle := range map[string]func(*exchange) error{
		"PUT /v1/files/{name...}": g.put, "GET /v1/files/{name...}": g.get, "DELETE /v1/files/{name...}": g.remove,
		"GET /v1/files": g.list, "POST /v1/audit": g.audit,
	} {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) { g.serve(newExchange(w, r), handle) })
	}
	// promhttp gives every unknown method one label.
	requests := promauto.With(metrics).NewCounterVec(prometheus.CounterOpts{Name: "holdfast_gateway_requests_total", Help: "Requests that have ended."}, []string{"method", "code"})
	return promhttp.InstrumentHandlerCounter(requests, g.authorized(mux))
}

func (g *gateway) authorized(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Content-Type-Options", "nosniff")
		scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		if sum := sha256.Sum256([]byte(strings.TrimSpace(token))); !strings.EqualFold(scheme, "Bearer") || subtle.ConstantTimeCompare(sum[:], g.token[:]) != 1 {
			w.Header().Set("WWW-Authenticate", `Bearer realm="holdfast"`)
			newExchange(w, r).fail(refusal(http.StatusUnauthorized, "send the header 'Authorization: Bearer TOKEN' with the gateway's token"))
			return
		}
		next.ServeHTTP(w, r)
	})
}

func (g *gateway) serve(x *exchange, handle func(*exchange) error) {
	ctx, cancel := context.WithTimeout(x.ctx, turnWait)
	defer cancel()
	if g.turns.Acquire(ctx, 1) != nil {
		x.header.Set("Retry-After", "5")
		x.fail(refusal(http.StatusServiceUnavailable, "the gateway works on %d requests at once; try again", maxRequests))
		return
	}
	defer g.turns.Release(1)
	if err := handle(x); err != nil {
		if statusOf(err) >= http.StatusInternalServerError && x.ctx.Err() == nil {
			g.log.Error("request failed", "method", x.request.Method, "path", x.request.URL.Path, "error", err)
		}
		x.fail(err)
	}
}

func (g *gateway) put(x *exchange) error {
	if err := x.plainWrite(); err != nil {
		return err
	}
	name := x.request.PathValue("name")
	if strings.HasSuffix(name, "/") {
		return refusal(http.StatusBadRequest, "the path must end in the name of a file")
	}
	r, err := g.volume.PutReader(x.ctx, x, name, g.options)
	if err != nil {
		return err
	}
	return x.reply(http.StatusOK, struct {
		report.Snapshot
		cli.JSONName
		Bytes     uint64 `json:"bytes"`
		BytesSent uint64 `json:"bytes_sent"`
	}{report.OfSnapshot(g.volume.Name(), r.Snapshot), cli.NameInJSON(r.Name), r.Bytes, r.BytesSent})
}

func (g *gateway) remove(x *exchange) error {
	var recursive bool
	if err := x.plainWrite(parameter{"recursive", &recursive}); err != nil {
		return err
	}
	name := x.request.PathValue("name")
	if e, _, err := g.volume.Stat(x.ctx, name, client.ListOptions{}); err != nil {
		return err
	} else if e.Mode.IsDir() && !recursive {
		return refusal(http.StatusConflict, "%q is a folder; add ?recursive=true to remove all that is in it", name)
	}
	r, err := g.volume.Remove(x.ctx, name)
	if err != nil {
		return err
	}
	return x.reply(http.StatusOK, struct {
		report.Snapshot
		Removed uint64 `json:"removed"`
	}{report.OfSnapshot(g.volume.Name(), r.Snapshot), r.Removed})
}

func (g *gateway) list(x *exchange) error {
	var prefix string
	var options client.ListOptions
	if err := x.query(parameter{"prefix", &prefix}, parameter{"version", &options.Version}); err != nil {
		return err
	}
	x.header.Set("Content-Type", "application/json")
	listing := report.Listing{Out: x}
	snapshot, err := g.volume.List(x.ctx, prefix, options, listing.Add)
	if err != nil {
		return err
	}
	return listing.End(report.OfSnapshot(g.volume.Name(), snapshot))
}

func (g *gateway) audit(x *exchange) error {
	options := client.AuditOptions{Confidence: client.DefaultConfidence, Loss: client.DefaultLoss}
	err := x.query(
		parameter{"name", &options.Names}, parameter{"version", &options.Version}, parameter{"all_versions", &options.AllVersions},
		parameter{"full", &options.Full}, parameter{"confidence", &options.Confidence}, parameter{"loss", &options.Loss},
	)
	if _, errSample := challenge.SampleSize(options.Confidence, options.Loss); err != nil || errSample != nil {
		return refusal(http.StatusBadRequest, "%w", cmp.Or(err, errSample))
	}
	r, err := g.volume.Audit(x.ctx, options)
	if r == nil {
		return err
	}
	return x.reply(statusOf(err), report.OfAudit(g.volume.Tenant(), g.volume.Name(), options, r, err))
}
