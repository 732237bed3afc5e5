// Package simulation_test plays seeded histories of one volume each, with real agents, auditors,
// a real KMC and real storage servers. A proxy before the KMC takes it down, and one before the
// servers drops, delays, pads, replays, reorders, withholds and rolls back.
//
// oracle_test.go has what must hold. A seed fixes the steps and the faults, but not the
// challenges, which are always fresh.
package simulation_test

import (
	"flag"
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"

	"golang.org/x/sync/errgroup"
)

var (
	histories = flag.Int("histories", 160, "how many histories to play")
	restores  = flag.Int("restores", 24, "how many more to play with key rotations and restores of the KMC")
	firstSeed = flag.Int("seed", 1, "the seed of the first; each later one has the next")
)

const (
	// Several worlds run at once, because an agent pauses before it asks again.
	worldsAtOnce = 4
	// historiesPerWorld keeps a tenant below its limit of grants.
	historiesPerWorld = 250
	// A run of this many must have met every outcome and played every trick.
	enoughHistories = 160
	enoughRestores  = 24
)

// A tally counts what has happened, so that a run in which nothing does can't pass.
type tally struct {
	mu     sync.Mutex
	counts map[string]int
}

func (t *tally) add(what string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.counts[what]++
}

func (t *tally) log(test *testing.T) {
	for _, what := range slices.Sorted(maps.Keys(t.counts)) {
		test.Logf("%8d %s", t.counts[what], what)
	}
}

func (t *tally) require(test *testing.T, expected ...string) {
	for _, what := range expected {
		if t.counts[what] == 0 {
			test.Errorf("no history had %q", what)
		}
	}
}

// Each of these has once shown a fault, and is rare.
func TestHistoriesThatHaveFailed(t *testing.T) {
	w := newWorld(t, &tally{counts: map[string]int{}})
	for _, seed := range []int{6548, 8876} {
		w.newHistory(seed).play()
	}
}

func TestHistories(t *testing.T) {
	seen := &tally{counts: map[string]int{}}
	perWorld := min(historiesPerWorld, (*histories+worldsAtOnce-1)/worldsAtOnce)
	end := *firstSeed + *histories
	var worlds errgroup.Group
	worlds.SetLimit(worldsAtOnce)
	for first := *firstSeed; first < end; first += perWorld {
		worlds.Go(func() error {
			t.Run(fmt.Sprint("from-", first), func(t *testing.T) {
				w := newWorld(t, seen)
				for seed := first; seed < min(first+perWorld, end); seed++ {
					w.newHistory(seed).play()
				}
			})
			return nil
		})
	}
	_ = worlds.Wait() // a world fails its own test

	seen.log(t)
	if *histories < enoughHistories {
		return
	}
	expected := []string{
		"audit: done", "audit: damaged", "audit: rollback", "audit: no verdict", "put: done", "put: refused by the KMC",
		"get: done", "recover: done", "gc: done", "server: rolls back", "server: shows another history", "server: flips a bit",
	}
	for _, trick := range slices.Concat(mishaps, cheats) {
		expected = append(expected, "server: "+trick.name)
	}
	seen.require(t, expected...)
}

func TestHistoriesWithRotationsAndRestores(t *testing.T) {
	seen := &tally{counts: map[string]int{}}
	var worlds errgroup.Group
	worlds.SetLimit(worldsAtOnce)
	for seed := *firstSeed; seed < *firstSeed+*restores; seed++ {
		worlds.Go(func() error {
			t.Run(fmt.Sprint(seed), func(t *testing.T) {
				h := newWorld(t, seen).newHistory(seed)
				h.alone = true
				h.play()
			})
			return nil
		})
	}
	_ = worlds.Wait() // a world fails its own test

	seen.log(t)
	if *restores >= enoughRestores {
		seen.require(t, "rotate-keys: done", "KMC: is restored", "audit: done", "audit: rollback")
	}
}
