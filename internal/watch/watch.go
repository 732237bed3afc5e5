// Package watch audits volumes on a schedule, remembers the results, and tells of them by
// log, webhook, metrics and a status page.
package watch

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gofrs/flock"
	"golang.org/x/sync/semaphore"

	"github.com/holdfast-pdp/holdfast/internal/durable"
	"github.com/holdfast-pdp/holdfast/internal/periodic"
	"github.com/holdfast-pdp/holdfast/internal/report"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/internal/web"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

const (
	auditsAtOnce = 4
	// maxVolumes bounds the labels of the metrics.
	maxVolumes = 10_000
)

// A Lender calls use with a client, or fails if there is none to be had now.
type Lender func(use func(*client.Client) error) error

// Config says what to watch.
type Config struct {
	// Dir holds the history and the evidence.
	Dir    string
	Client Lender
	// Volumes is asked again and again.
	Volumes func(context.Context, *client.Client) ([]*client.Volume, error)
	// Wanted says whether a volume that an earlier run has watched is still to be.
	Wanted func(volume.ID) bool
	// Audit must have a Walk.
	Audit       client.AuditOptions
	SilentAfter time.Duration
	Webhook     string
	Log         *slog.Logger
}

// A Watch is open on its folder.
type Watch struct {
	Config
	lock    *flock.Flock
	turns   *semaphore.Weighted
	metrics *metrics
	// news wakes the sender of webhooks.
	news  chan struct{}
	ready atomic.Bool

	mu      sync.Mutex
	targets []*target // sorted
}

// Open takes the folder, which no other watch may have.
func Open(config Config) (*Watch, error) {
	if err := durable.MkdirAll(config.Dir); err != nil {
		return nil, err
	}
	w := &Watch{Config: config, lock: flock.New(filepath.Join(config.Dir, ".lock")), turns: semaphore.NewWeighted(auditsAtOnce), news: make(chan struct{}, 1)}
	if locked, err := w.lock.TryLock(); !locked {
		return nil, cmp.Or(err, fmt.Errorf("another watch is using %s; one can watch all volumes", config.Dir))
	}
	w.metrics = newMetrics(w)
	return w, nil
}

// Close lets go of the folder.
func (w *Watch) Close() error { return w.lock.Close() }

// Routes returns the status page, the metrics, and the health checks.
func (w *Watch) Routes() http.Handler {
	mux := web.Monitoring(w.metrics.registry, w.ready.Load)
	mux.HandleFunc("GET /{$}", w.servePage)
	return mux
}

// tick is the pause between two searches for silent volumes.
func (w *Watch) tick() time.Duration { return min(w.SilentAfter/4, time.Minute) }

// Run watches until ctx ends.
func (w *Watch) Run(ctx context.Context) error {
	var work sync.WaitGroup
	work.Go(func() { w.deliver(ctx) })
	// This does not wait for audits, so it also sees one that never ends.
	work.Go(func() {
		periodic.Run(ctx, w.tick(), w.Log, "escalating", func(context.Context) error {
			for _, t := range w.list() {
				w.update(t, func(r *record) bool {
					now := time.Now()
					isWaiting := !r.Asked.IsZero()
					if isWaiting {
						r.Waiting = now
					}
					return r.escalate(now, w.SilentAfter) || isWaiting
				})
			}
			return nil
		})
	})
	periodic.Run(ctx, min(w.Audit.Walk.Every, time.Minute), w.Log, "listing the volumes", func(ctx context.Context) error {
		ids, err := w.discover(ctx)
		for _, id := range ids {
			if t, addErr := w.add(id); t != nil {
				work.Go(func() { w.follow(ctx, t) })
			} else {
				err = cmp.Or(err, addErr)
			}
		}
		w.ready.Store(w.ready.Load() || err == nil || len(ids) > 0)
		return err
	})
	w.ready.Store(false)
	work.Wait()
	return nil
}

// discover includes, at the start, the volumes that have a history. The KMC may be down, or a
// grant may have ended, and a restart must not hide that.
func (w *Watch) discover(ctx context.Context) (ids []volume.ID, _ error) {
	err := w.Client(func(c *client.Client) error {
		volumes, err := w.Volumes(ctx, c)
		for _, v := range volumes {
			ids = append(ids, volume.ID{Tenant: v.Tenant(), Volume: v.Name()})
		}
		return err
	})
	if w.ready.Load() {
		return ids, err
	}
	for _, id := range recorded(w.Dir) {
		if w.Wanted(id) {
			ids = append(ids, id)
		}
	}
	return ids, err
}

func (w *Watch) list() []*target {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.targets)
}

// add returns nil for a volume that is watched already. None is ever dropped: a grant that
// has run out must show as a failure, not as one volume less.
func (w *Watch) add(id volume.ID) (*target, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	i, known := slices.BinarySearchFunc(w.targets, id.Path(), func(t *target, path string) int { return cmp.Compare(t.Path(), path) })
	if err := cmp.Or(volume.CheckLabel("tenant", id.Tenant), volume.CheckLabel("volume", id.Volume)); known || err != nil {
		return nil, err
	} else if len(w.targets) == maxVolumes {
		return nil, fmt.Errorf("one watch takes %d volumes; divide them with --tenant", maxVolumes)
	}
	t := &target{ID: id, file: recordPath(w.Dir, id)}
	if err := t.load(); err != nil {
		w.Log.Warn("the history begins anew", "error", err)
	}
	t.record.discountDowntime(time.Now(), w.tick())
	w.targets = slices.Insert(w.targets, i, t)
	w.wakeSender()
	return t, nil
}

func (w *Watch) follow(ctx context.Context, t *target) {
	// The jitter keeps the server from knowing when it will be asked.
	pause := func() time.Duration { return w.Audit.Walk.Every - rand.N(w.Audit.Walk.Every/2+1) } //nolint:gosec // it is ChaCha8, seeded by the system
	var wait time.Duration
	if r := t.snapshot(); r.State == intact { // a process that keeps restarting stays within the budget
		wait = pause() - max(0, time.Since(r.LastIntact))
	}
	for ; ; wait = pause() {
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
		// The wait for a turn counts, or a server that stalls on a few volumes would keep the rest "intact".
		w.update(t, func(r *record) bool {
			r.Waiting = time.Now()
			if r.Asked.IsZero() { // or else an earlier run has asked
				r.Asked = r.Waiting
			}
			return true
		})
		if w.turns.Acquire(ctx, 1) == nil {
			w.audit(ctx, t)
			w.turns.Release(1)
		}
	}
}

func (w *Watch) audit(ctx context.Context, t *target) {
	options, began := w.Audit, time.Now()
	options.Evidence = strings.TrimSuffix(t.file, recordSuffix) + ".evidence"
	var result *client.AuditResult
	err := w.Client(func(c *client.Client) (err error) {
		began = time.Now()
		result, err = c.VolumeOf(t.Tenant, t.Volume).Audit(ctx, options)
		return err
	})
	if ctx.Err() != nil {
		return
	}
	p := point{Time: time.Now(), State: stateOf(result, err), Seconds: time.Since(began).Seconds()}
	result = cmp.Or(result, &client.AuditResult{Verdict: client.Verdict(p.State)})
	w.metrics.observe(p)
	w.update(t, func(r *record) bool {
		audit := report.OfAudit(t.Tenant, t.Volume, options, result, err)
		if audit.Evidence = ""; result.Evidence != "" && p.State != intact {
			audit.Evidence = w.keepEvidence(r, p, options.Evidence)
		}
		r.Asked = time.Time{}
		r.add(p, audit, result)
		r.escalate(p.Time, w.SilentAfter)
		return true
	})
	w.Log.Debug("audited", "tenant", t.Tenant, "volume", t.Volume, "state", p.State, "seconds", p.Seconds)
}

// keepEvidence sets the first evidence of a failure aside, where no later audit replaces it.
func (w *Watch) keepEvidence(r *record, p point, path string) string {
	if r.Verdict != nil && state(r.Verdict.Verdict) == p.State && r.Verdict.Evidence != "" {
		return r.Verdict.Evidence
	}
	kept := strings.TrimSuffix(path, ".evidence") + p.Time.UTC().Format("@20060102T150405.000Z") + ".evidence"
	if err := durable.Rename(path, kept); err != nil {
		w.Log.Warn("the evidence was not kept", "error", err)
		return ""
	}
	return kept
}

// update applies a change, and saves the record if change says so. A new state is announced.
func (w *Watch) update(t *target, change func(*record) bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	before := t.record.State
	if !change(&t.record) {
		return
	}
	if now := t.record.State; now != before && (before != "" || now != intact) {
		e := newEvent(t.ID, before, &t.record)
		w.Log.Log(context.Background(), now.level(), e.Text, "tenant", t.Tenant, "volume", t.Volume, "state", now)
		if w.Webhook != "" {
			t.record.Outbox = append(latest(t.record.Outbox, maxOutbox-1), e)
			w.wakeSender()
		}
	}
	if err := t.save(); err != nil {
		w.Log.Error("the history was not saved", "error", err)
	}
}
