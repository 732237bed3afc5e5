package watch

import (
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/durable"
	"github.com/holdfast-pdp/holdfast/internal/report"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

const (
	recordFormat = 1
	recordSuffix = ".json"
	maxHistory   = 2000
	maxRanges    = 1000
)

// A state is a verdict, or one of two more ways to have none.
type state string

const (
	intact      = state(client.Intact)
	damaged     = state(client.Damaged)
	rollback    = state(client.Rollback)
	unreachable = state(client.Unreachable)
	// silent is unreachable for too long.
	silent state = "silent"
	// failed is an audit that could not be run, as without a grant.
	failed state = "failed"
)

var bestToWorst = []state{intact, unreachable, failed, silent, damaged, rollback}

func stateOf(result *client.AuditResult, err error) state {
	switch {
	case result != nil:
		return state(result.Verdict)
	case errors.Is(err, client.ErrDamaged):
		return damaged
	case errors.Is(err, client.ErrUnreachable):
		return unreachable
	}
	return failed
}

func (s state) isVerdict() bool { return s == intact || s == damaged || s == rollback }

func (s state) level() slog.Level {
	switch s {
	case intact:
		return slog.LevelInfo
	case unreachable:
		return slog.LevelWarn
	}
	return slog.LevelError
}

// A point is one audit in the history.
type point struct {
	Time    time.Time `json:"time"`
	State   state     `json:"state"`
	Seconds float64   `json:"seconds"`
}

// A record is all that is known of a volume. What its fields refer to never changes, so a
// copy of it can be read without a lock.
type record struct {
	State state `json:"state"`
	// Error is why the last audit did not pass.
	Error string `json:"error,omitempty"`
	// Verdict is the last audit that had one. Damage does not go away when the server does.
	Verdict       *report.Audit `json:"verdict,omitempty"`
	DamagedBlocks uint64        `json:"damaged_blocks"`
	// Heard is when that was, or else when the watch began.
	Heard      time.Time `json:"heard"`
	LastIntact time.Time `json:"last_intact,omitzero"`
	Walk       walk      `json:"walk"`
	// Cluster is from the last audit, if that got as far as the nodes of one.
	Cluster *report.Cluster `json:"cluster,omitempty"`
	// Unanswered is from the last audit that could be run, and KMCBehind from the last that learnt it.
	Unanswered []report.Unanswered `json:"unanswered,omitempty"`
	KMCBehind  uint64              `json:"kmc_behind,omitempty"`
	History    []point             `json:"history"`
	// Outbox has the events that the webhook has not taken yet.
	Outbox []event `json:"outbox,omitempty"`
	// Asked is when the first audit that has not ended fell due, or zero. It is stored, so that
	// a watch which keeps restarting escalates too.
	Asked time.Time `json:"asked,omitzero"`
	// Waiting is when a running watch last saw that audit still open.
	Waiting time.Time `json:"waiting,omitzero"`
}

type walk struct {
	Version   uint64    `json:"version,omitempty"`
	Covered   uint64    `json:"covered"`
	Total     uint64    `json:"total"`
	Completed time.Time `json:"completed,omitzero"`
	Behind    bool      `json:"behind"`
}

func (w walk) share() float64 {
	if w.Total == 0 && !w.Completed.IsZero() {
		return 1
	}
	return float64(w.Covered) / float64(max(w.Total, 1))
}

// latest returns the last n elements, with no room to append in.
func latest[T any](list []T, n int) []T { return slices.Clip(list[max(0, len(list)-n):]) }

func (r *record) add(p point, audit report.Audit, result *client.AuditResult) {
	if r.History, r.Error = append(latest(r.History, maxHistory-1), p), audit.Error; r.State != silent || p.State != unreachable {
		r.State = p.State
	}
	r.Cluster = audit.Cluster
	if p.State != failed {
		r.Unanswered = audit.Unanswered
	}
	if audit.Fresh || audit.KMCBehind > 0 { // a KMC that is away has not caught up
		r.KMCBehind = audit.KMCBehind
	}
	if c := result.Coverage; c != nil {
		r.Walk = walk{c.Version, c.Covered, c.Total, c.Completed, c.Behind}
	}
	if !p.State.isVerdict() {
		return
	}
	r.Verdict, r.Heard, r.DamagedBlocks = &audit, p.Time, 0
	for _, d := range audit.Damaged {
		r.DamagedBlocks += max(1, (d.Length+result.BlockSize-1)/max(result.BlockSize, 1))
	}
	if p.State == damaged { // a false answer names nothing
		r.DamagedBlocks = max(r.DamagedBlocks, 1)
	}
	if p.State == intact {
		r.LastIntact = p.Time
	}
	if len(audit.Damaged) > maxRanges {
		audit.Damaged, audit.Truncated = slices.Clone(audit.Damaged[:maxRanges]), true
	}
}

func (r *record) countUnanswered(state string) (n float64) {
	for _, u := range r.Unanswered {
		n += oneIf(u.State == state)
	}
	return n
}

// discountDowntime takes the time for which no watch ran out of an open audit's wait, because
// the server could not have answered then. Waiting may be out of date by up to one tick.
func (r *record) discountDowntime(now time.Time, tick time.Duration) {
	if r.Asked.IsZero() {
		return
	}
	r.Asked = r.Asked.Add(max(0, now.Sub(r.Waiting)-tick))
	r.Waiting = now
}

// escalate reports whether the volume has just become silent: its audits get no answer,
// or one has not ended.
func (r *record) escalate(now time.Time, after time.Duration) bool {
	stuck := !r.Asked.IsZero() && now.Sub(r.Asked) >= after
	if r.State == silent || !stuck && (r.State != unreachable || now.Sub(r.Heard) < after) {
		return false
	}
	r.State = silent
	return true
}

// A target is a watched volume.
type target struct {
	volume.ID
	file    string
	details details

	mu     sync.Mutex
	record record
}

func (t *target) snapshot() record {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.record
}

// No label has an '@'.
func recordPath(dir string, id volume.ID) string {
	return filepath.Join(dir, id.Tenant+"@"+id.Volume+recordSuffix)
}

func recorded(dir string) (ids []volume.ID) {
	files, _ := os.ReadDir(dir) // then there are none
	for _, f := range files {
		name, isRecord := strings.CutSuffix(f.Name(), recordSuffix)
		if tenant, name, ok := strings.Cut(name, "@"); ok && isRecord {
			ids = append(ids, volume.ID{Tenant: tenant, Volume: name})
		}
	}
	return ids
}

// load sets a file that it can't read aside. Known damage is not lost with it: the client
// keeps that itself.
func (t *target) load() error {
	err := durable.ReadJSON(t.file, recordFormat, &t.record)
	if err == nil {
		return nil
	}
	if t.record = (record{Heard: time.Now()}); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return errors.Join(err, durable.Rename(t.file, t.file+".unread"))
}

func (t *target) save() error { return durable.WriteJSON(t.file, recordFormat, &t.record) }
