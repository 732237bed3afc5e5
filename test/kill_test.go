//go:build unix

package test

import (
	"errors"
	"flag"
	"fmt"
	"testing"
	"time"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/test/rig"
)

var (
	rounds = flag.Int("rounds", 12, "how many kills TestKills makes")
	seed   = flag.Uint64("seed", 1, "the seed of the data, the steps and the moments")
)

// TestKills sends SIGKILL to each program in turn, at a random moment of each kind of step.
func TestKills(t *testing.T) {
	r := Must(rig.Start(t.Context(), bin, t.TempDir(), "--gc-interval", "300ms", "--gc-grace", "0"))
	defer r.Stop()
	w := newWorld(t, r, *seed, 6<<20)
	lengths := make([]time.Duration, len(steps))
	for i, kind := range steps {
		s, start := kind.make(w), time.Now()
		w.complete(s)
		lengths[i] = time.Since(start)
	}

	outcomes := map[string]int{}
	for round := range *rounds {
		kind, victim := round%len(steps), []*rig.Server{nil, r.CSS, r.KMC}[round%3]
		s := steps[kind].make(w)
		cmd, out := w.command(s)
		Check(t, cmd.Start())
		time.Sleep(time.Duration(w.random.Float64() * float64(lengths[kind])))
		name := "tvm-agent"
		if victim == nil {
			_ = cmd.Process.Kill() // it may have ended already
		} else {
			victim.Kill()
			name = victim.Program
		}
		_ = cmd.Wait() // ended looks at how
		outcomes[fmt.Sprintf("%s killed in %s, acknowledged %t", name, steps[kind].name, w.ended(s, cmd, out))]++

		Check(t, r.CSS.Stop())
		w.checkStore(r.DirOf("css"))
		if victim == r.KMC {
			Check(t, r.KMC.Start(t.Context()))
		}
		Check(t, r.CSS.Start(t.Context()))
		w.verify(s)
	}
	w.complete(w.collect())
	Check(t, errors.Join(r.CSS.Stop(), r.KMC.Stop()))
	w.checkStore(r.DirOf("css"))
	t.Log(outcomes)
}
