package simulation_test

import (
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/local"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// A replica is the volume in one of the server's stores.
type replica struct {
	store *local.Servers
	// writes are the calls that have made it what it is.
	writes  []*ProxiedCall
	damaged map[content]bool
}

func newReplica(store *local.Servers) *replica {
	return &replica{store: store, damaged: map[content]bool{}}
}

// head returns that of a version, or the latest for zero or a version past the end, or nil.
func (r *replica) head(id volume.ID, version uint64) *volume.SignedHead {
	heads, _, _ := r.store.Storage.Store().Volume(id).Heads(version, 1)
	if len(heads) == 0 {
		return nil
	}
	return heads[0]
}

// rollBack serves some parties, or all, from an earlier state of the volume.
func (h *history) rollBack() {
	if len(h.replicas) == len(h.stores) {
		return
	}
	from := pick(h, h.parties).replica
	r := newReplica(h.stores[len(h.replicas)])
	for _, write := range from.writes[:h.random.IntN(len(from.writes)+1)] {
		// One that fails, as a recovery does without the KMC, only makes the rollback deeper.
		if _, err := write.Repeat(h.t.Context(), r.store.CSS.Address); err == nil {
			r.writes = append(r.writes, write)
		}
	}
	h.replicas = append(h.replicas, r)
	h.seen.add("server: rolls back")
	everybody := !h.chance(3)
	for _, p := range h.parties {
		if everybody || h.chance(2) {
			h.show(p, r)
		}
	}
}

func (h *history) showAnother() {
	p := pick(h, h.parties)
	if r := pick(h, h.replicas); r != p.replica {
		h.seen.add("server: shows another history")
		h.show(p, r)
	}
}

func (h *history) show(p *party, r *replica) {
	h.tell("the server shows the %s its store %d, at version %d", p.name, slices.Index(h.replicas, r), versionOf(r.head(h.id, 0)))
	h.mu.Lock()
	defer h.mu.Unlock()
	p.replica = r
}

// flip damages a file of the latest version, on the disk.
func (h *history) flip() {
	r := pick(h, h.parties).replica
	head := r.head(h.id, 0)
	if head == nil || head.Catalog.Items == 0 {
		return
	}
	files := h.files[head.Catalog.Hash]
	name := pick(h, slices.Sorted(maps.Keys(files)))
	if r.damaged[files[name]] {
		return
	}
	_, _, err := r.store.Flip(h.id, name, uint64(h.random.IntN(files[name].size)))
	Check(h.t, err)
	r.damaged[files[name]] = true
	h.seen.add("server: flips a bit")
	h.tell("a bit of %q flips in version %d of store %d", name, head.Version, slices.Index(h.replicas, r))
}

// An exchange is one call to the server.
type exchange struct {
	*ProxiedCall
	h       *history
	op      *operation
	replica *replica
}

func (h *history) serveStorage(call *ProxiedCall) ([]proto.Message, error) {
	h.mu.Lock()
	op := h.running[call.Caller]
	if op == nil { // the straggler of an operation that has ended
		h.mu.Unlock()
		return nil, errDown
	}
	op.calls.Add(1)
	defer op.calls.Done()
	x := &exchange{ProxiedCall: call, h: h, op: op, replica: op.party.replica}
	h.noteRequests(op, call.Requests)
	play := (*exchange).pass
	if op.target == call.Method && (op.always || !op.tricked) {
		op.tricked = true
		play = op.trick.play
		h.seen.add("server: " + op.trick.name)
	}
	h.mu.Unlock()

	responses, err := play(x)
	h.mu.Lock()
	defer h.mu.Unlock()
	op.noteResponses(responses)
	return responses, err
}

// pass is what an honest server on a good network does.
func (x *exchange) pass() ([]proto.Message, error) {
	responses, err := x.Forward(x.replica.store.CSS.Address)
	if err != nil {
		return responses, err
	}
	x.h.mu.Lock()
	defer x.h.mu.Unlock()
	switch x.Method {
	case "Upload", "Commit", "Recover":
		x.replica.writes = append(x.replica.writes, x.ProxiedCall)
	case "Prove":
		head := x.replica.head(x.h.id, x.Requests[0].(*pb.ProveRequest).GetVersion())
		x.op.proved = append(x.op.proved, head)
	}
	x.h.answers[x.Method] = append(x.h.answers[x.Method], cloneAll(responses))
	return responses, nil
}

func cloneAll(messages []proto.Message) (clones []proto.Message) {
	for _, m := range messages {
		clones = append(clones, proto.Clone(m))
	}
	return clones
}
