package css

import (
	"context"
	"encoding/json"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

const (
	scrubNote      = "scrub"
	saveScrubEvery = time.Minute
	// leastCost keeps a scrub of tiny objects from seeking without pause.
	leastCost       = 4096
	maxLoggedDamage = 1000
)

type scrubber struct {
	mu sync.Mutex
	scrubState
}

type scrubState struct {
	At store.ScrubPosition `json:"at"`
	// Found counts the damage of the pass under way, and Damaged that of the last whole one.
	Found   int       `json:"found"`
	Damaged int       `json:"damaged"`
	Ended   time.Time `json:"ended"`
}

func (s *Server) loadScrub() {
	note, _ := s.store.Note(scrubNote)
	_ = json.Unmarshal(note, &s.scrub.scrubState) // without it, a pass begins at the start
}

func (c *scrubber) state() scrubState {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.scrubState
}

func (c *scrubber) set(state scrubState) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.scrubState = state
}

func (s *Server) saveScrub() error {
	note, err := json.Marshal(s.scrub.state())
	if err != nil {
		return err
	}
	return s.store.PutNote(scrubNote, note)
}

// scrubIfDue runs a pass, or the rest of one that a restart cut off.
func (s *Server) scrubIfDue(ctx context.Context) error {
	state := s.scrub.state()
	if state.At.Volume == "" && time.Since(state.Ended) < s.config.ScrubEvery {
		return nil
	}
	due, saved := time.Now(), time.Now()
	err := s.store.Scrub(ctx, state.At, func(at store.ScrubPosition, size int, damage error) {
		if state.At = at; damage != nil {
			if state.Found++; state.Found <= maxLoggedDamage {
				s.config.Log.Error("the scrub found damage; the tenant's 'tvm-agent repair' heals it", "what", damage)
			}
			if tenant, name, _ := strings.Cut(at.Volume, "/"); s.cluster != nil {
				s.cluster.Damaged(volume.ID{Tenant: tenant, Volume: name})
			}
		}
		if s.scrub.set(state); time.Since(saved) > saveScrubEvery {
			_, saved = s.saveScrub(), time.Now() // the save at the end reports a failure
		}
		// Time that was lost is not made up for with a burst.
		if floor := time.Now().Add(-100 * time.Millisecond); due.Before(floor) {
			due = floor
		}
		due = due.Add(time.Duration(float64(max(size, leastCost)) / float64(s.config.ScrubRate) * float64(time.Second)))
		select {
		case <-ctx.Done():
		case <-time.After(time.Until(due)):
		}
	})
	if err == nil {
		s.scrub.set(scrubState{Damaged: state.Found, Ended: time.Now()})
		s.config.Log.Info("the scrub has ended", "damaged", state.Found)
	}
	return errors.Join(err, s.saveScrub())
}

func (s *Server) register(registry prometheus.Registerer) {
	gauge := func(name, help string, value func() float64) {
		promauto.With(registry).NewGaugeFunc(prometheus.GaugeOpts{Name: "holdfast_css_" + name, Help: help}, value)
	}
	gauge("scrub_damaged_objects", "Blocks and tree nodes that the last scrub, or the one under way, found damaged.", func() float64 {
		state := s.scrub.state()
		return float64(max(state.Found, state.Damaged))
	})
	gauge("scrub_last_end_timestamp_seconds", "When the last whole scrub ended, or 0.", func() float64 { return float64(max(0, s.scrub.state().Ended.Unix())) })
	gauge("disk_free_bytes", "Free space on the store's disk.", func() float64 {
		free, _ := s.store.Space()
		return float64(free)
	})
	gauge("disk_size_bytes", "Size of the store's disk.", func() float64 {
		_, total := s.store.Space()
		return float64(total)
	})
}
