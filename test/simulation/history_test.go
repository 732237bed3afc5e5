package simulation_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/holdfast-pdp/holdfast/internal/digest"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

const stepsPerHistory = 16

// A history is the life of one volume.
type history struct {
	*world
	seed    int
	random  *rand.Rand // only the test's own goroutine draws from it
	id      volume.ID
	parties []*party // the tenant's agents come first
	// honest says that the server only ever has mishaps.
	honest bool
	// alone says that no other history shares the world, so keys may rotate and the KMC may be restored.
	alone   bool
	backups []kmcBackup

	mu       sync.Mutex
	story    []string
	failed   bool
	kmcState kmcState
	kmcHead  *volume.SignedHead
	// wasRestored says that the KMC may have forgotten heads and keys.
	wasRestored bool
	replicas    []*replica
	running     map[pki.KeyID]*operation
	answers     map[string][][]proto.Message // by method, for replays
	// heads are all that a tenant has sent, and files what their catalogs hold.
	heads map[digest.Hash]*volume.SignedHead
	files map[digest.Hash]map[string]content
}

// A party is a member as one history sees it.
type party struct {
	*member
	// replica is the one that the server shows it.
	replica *replica
	// knows are the heads that it has had a receipt for, from the server or the KMC.
	knows []*volume.SignedHead
	// mayHaveAnchor is false as long as it can have neither a pin nor the KMC's word.
	mayHaveAnchor bool
}

func (w *world) newHistory(seed int) *history {
	h := &history{
		world: w, seed: seed, random: rand.New(rand.NewPCG(uint64(seed), 0)),
		id:      volume.ID{Tenant: tenants[seed%len(tenants)], Volume: fmt.Sprint("v", seed)},
		running: map[pki.KeyID]*operation{}, answers: map[string][][]proto.Message{},
		heads: map[digest.Hash]*volume.SignedHead{}, files: map[digest.Hash]map[string]content{},
	}
	h.honest = h.chance(3)
	h.replicas = []*replica{newReplica(w.stores[0])}
	for _, m := range w.agents[h.id.Tenant] {
		h.parties = append(h.parties, &party{member: m, replica: h.replicas[0]})
	}
	w.current.Store(h)
	return h
}

// chance is true one time in n.
func (h *history) chance(n int) bool { return h.random.IntN(n) == 0 }

func pick[T any](h *history, list []T) T { return list[h.random.IntN(len(list))] }

func (h *history) tell(format string, args ...any) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.story = append(h.story, fmt.Sprintf(format, args...))
}

// fail is called with the lock held. Only the first failure is told, since the rest may follow from it.
func (h *history) fail(format string, args ...any) {
	if h.failed {
		return
	}
	h.failed = true
	again := "-run 'TestHistories$' -histories 1"
	if h.alone {
		again = "-run Restores -restores 1"
	}
	h.t.Errorf("%s\n  %s\n(again with %s -seed %d)", fmt.Sprintf(format, args...), strings.Join(h.story, "\n  "), again, h.seed)
}

func (h *history) play() {
	if h.honest {
		h.seen.add("histories with an honest server")
	} else {
		h.seen.add("histories with a cheating server")
	}
	h.begin()
	if h.alone {
		h.backUpKMC()
	}
	for range stepsPerHistory {
		if h.alone && h.chance(3) {
			h.rotateOrRestore()
		}
		h.step()
	}
	h.end()
}

// begin makes the volume, sometimes so that the KMC does not hear of it.
func (h *history) begin() {
	owner := h.parties[0]
	if h.chance(6) {
		h.setKMC(kmcDown)
		h.run(h.newPut(owner))
		h.run(h.newPut(owner))
		return
	}
	h.run(h.newPut(owner))
	auditor := pick(h, h.auditors)
	Check(h.t, h.asParty(&operation{party: owner}, func() error {
		return owner.Volume(h.id.Volume).Grant(h.t.Context(), auditor.name, time.Now().Add(24*time.Hour))
	}))
	h.parties = append(h.parties, &party{member: auditor, replica: h.replicas[0]})
}

func (h *history) step() {
	switch n := h.random.IntN(20); {
	case n < 3:
		h.setKMC(pick(h, []kmcState{kmcUp, kmcUp, kmcUp, kmcDown, kmcDown, kmcDown, kmcRefusing, kmcLosingHeads}))
	case n < 4:
		p := pick(h, h.parties)
		h.tell("the %s loses its record of the volume", p.name)
		p.forget(h.t, h.id.Tenant, h.id.Volume)
		p.knows = nil
		p.mayHaveAnchor = false
	case n < 7 && !h.honest:
		pick(h, []func(){h.rollBack, h.rollBack, h.showAnother, h.flip})()
	default:
		op := h.newOperation(pick(h, h.parties))
		if h.chance(2) {
			h.addTrick(op)
		}
		h.run(op)
	}
}

// end has everybody audit. An honest server must pass once all is well again.
func (h *history) end() {
	if !h.honest && h.chance(2) {
		h.setKMC(kmcDown)
	} else {
		h.setKMC(kmcUp)
	}
	if h.wasRestored { // an agent that has a forgotten key tells the KMC, and the others learn it there
		for _, p := range h.parties {
			h.run(h.newAudit(p, auditOfLatest))
		}
	}
	for _, p := range h.parties {
		op := h.newAudit(p, auditOfAllVersions)
		op.mustPass = h.honest
		h.run(op)
	}
}

func (h *history) addTrick(op *operation) {
	tricks := mishaps
	if !h.honest {
		tricks = slices.Concat(mishaps, cheats, cheats)
	}
	var fitting []*trick
	for _, t := range tricks {
		if len(t.targetsAmong(op.methods)) > 0 {
			fitting = append(fitting, t)
		}
	}
	op.trick = pick(h, fitting)
	op.target = pick(h, op.trick.targetsAmong(op.methods))
	op.always = h.chance(2)
	op.dice = h.random.Int()
	if !op.trick.delays {
		return
	}
	others := slices.DeleteFunc(slices.Clone(h.parties), func(p *party) bool { return p == op.party || p.IsAuditor() })
	other := pick(h, others)
	op.always = false
	op.meanwhile = []*operation{h.newOperation(other)}
	if h.chance(2) { // the most that can happen to a version that is in use
		op.meanwhile = []*operation{h.newPut(other), h.newRetention(other, 1), h.newCollection(other)}
	}
}
