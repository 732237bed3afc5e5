package simulation_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

const blockSize = 16 << 10

var fileNames = []string{"a", "b", "c"}

// A content is what one put stores. No two share a block, so no put heals another's damage.
type content struct {
	seed uint64
	size int
}

func (c content) bytes() []byte {
	var seed [32]byte
	copy(seed[:], fmt.Sprint(c.seed))
	b := make([]byte, c.size)
	Must(rand.NewChaCha8(seed).Read(b))
	return b
}

// An operation is one command of one party.
type operation struct {
	party *party
	// kind is the command's name, and detail its arguments.
	kind, detail string
	// methods are those of the server that it is likely to call.
	methods []string
	do      func(*client.Volume) (client.Snapshot, error)
	// edit is what it does to the files.
	edit func(files map[string]content)
	// verify checks what it has reported as done. It is called with the lock held.
	verify   func(version uint64)
	mustPass bool

	// The server plays trick on the first call of target, or on all of them.
	trick     *trick
	target    string
	always    bool
	dice      int
	meanwhile []*operation

	// The rest is what has happened.
	calls   sync.WaitGroup
	tricked bool
	// required are the heads that the party could know of when it began.
	required []*volume.SignedHead
	// sent are the heads that it has sent, and acknowledged those of them that got a receipt.
	sent, acknowledged []*volume.SignedHead
	// offered are the heads that the server has sent, and proved those that it has answered a challenge for.
	offered, proved []*volume.SignedHead
}

var writeMethods = []string{"GetHeads", "GetNodes", "Upload", "Commit", "Commit"}

func (h *history) newOperation(p *party) *operation {
	n := h.random.IntN(20)
	switch {
	case n < 7 || p.IsAuditor():
		return h.newAudit(p, pick(h, []auditScope{auditOfLatest, auditOfLatest, auditOfName, auditOfVersion, auditOfAllVersions}))
	case n < 13:
		return h.newPut(p)
	case n < 15:
		return h.newGet(p)
	case n < 16:
		return h.newRemoval(p)
	case n < 17:
		return h.newRetention(p, 1+h.random.Uint64N(2))
	case n < 18:
		return h.newCollection(p)
	}
	return h.newRecovery(p)
}

func (h *history) newPut(p *party) *operation {
	name := pick(h, fileNames)
	c := content{seed: h.random.Uint64(), size: pick(h, []int{100, 2 * blockSize})}
	op := &operation{party: p, kind: "put", detail: name, methods: writeMethods}
	op.edit = func(files map[string]content) { files[name] = c }
	op.do = func(v *client.Volume) (client.Snapshot, error) {
		result, err := v.PutReader(h.t.Context(), bytes.NewReader(c.bytes()), name, client.PutOptions{BlockSize: blockSize})
		if result == nil {
			return client.Snapshot{}, err
		}
		return result.Snapshot, err
	}
	return op
}

func (h *history) newRemoval(p *party) *operation {
	name := pick(h, fileNames)
	op := &operation{party: p, kind: "rm", detail: name, methods: writeMethods}
	op.edit = func(files map[string]content) { delete(files, name) }
	op.do = func(v *client.Volume) (client.Snapshot, error) {
		result, err := v.Remove(h.t.Context(), name)
		if err != nil {
			return client.Snapshot{}, err
		}
		return result.Snapshot, nil
	}
	return op
}

func (h *history) newRetention(p *party, versions uint64) *operation {
	op := &operation{party: p, kind: "retention", detail: fmt.Sprint(versions), methods: []string{"GetHeads", "Commit"}}
	op.do = func(v *client.Volume) (client.Snapshot, error) {
		result, err := v.SetRetention(h.t.Context(), client.Retention{Versions: versions})
		if err != nil {
			return client.Snapshot{}, err
		}
		return result.Snapshot, nil
	}
	return op
}

func (h *history) newCollection(p *party) *operation {
	op := &operation{party: p, kind: "gc", methods: []string{"GetHeads", "Collect"}}
	op.do = func(v *client.Volume) (client.Snapshot, error) {
		result, err := v.Collect(h.t.Context())
		if err != nil {
			return client.Snapshot{}, err
		}
		return result.Snapshot, nil
	}
	return op
}

func (h *history) newRecovery(p *party) *operation {
	op := &operation{party: p, kind: "recover", methods: []string{"GetHeads", "Recover"}}
	op.do = func(v *client.Volume) (client.Snapshot, error) {
		result, err := v.Recover(h.t.Context(), client.RecoverOptions{Adopt: true})
		if err != nil {
			return client.Snapshot{}, err
		}
		if result.RolledBack && h.honest {
			return result.Snapshot, client.ErrRollback
		}
		return result.Snapshot, nil
	}
	return op
}

func (h *history) newGet(p *party) *operation {
	name := pick(h, fileNames)
	op := &operation{party: p, kind: "get", detail: name, methods: []string{"GetHeads", "GetNodes", "GetBlocks"}}
	var got bytes.Buffer
	op.do = func(v *client.Volume) (client.Snapshot, error) {
		result, err := v.GetWriter(h.t.Context(), name, &got, client.GetOptions{})
		if err != nil {
			return client.Snapshot{}, err
		}
		return result.Snapshot, nil
	}
	op.verify = func(version uint64) { h.verifyGet(op, version, name, got.Bytes()) }
	return op
}

type auditScope int

const (
	auditOfLatest auditScope = iota
	auditOfName
	auditOfVersion
	auditOfAllVersions
)

// newAudit returns one that challenges all in its scope: no volume here outgrows a sample.
func (h *history) newAudit(p *party, scope auditScope) *operation {
	options := client.AuditOptions{Full: h.chance(2), NoRebalance: true}
	op := &operation{party: p, kind: "audit", methods: []string{"GetHeads", "Prove"}}
	switch scope {
	case auditOfLatest:
	case auditOfName:
		options.Names = []string{pick(h, fileNames)}
		op.detail = options.Names[0]
	case auditOfVersion:
		options.Version = 1 + h.random.Uint64N(3)
		op.detail = fmt.Sprint("--version ", options.Version)
	case auditOfAllVersions:
		options.AllVersions = true
		op.detail = "--all-versions"
		op.methods = append(op.methods, "GetNodes")
	}
	if options.Full {
		op.detail += " --full"
	}
	op.do = func(v *client.Volume) (client.Snapshot, error) {
		result, err := v.Audit(h.t.Context(), options)
		if result == nil {
			return client.Snapshot{}, err
		}
		if (result.Verdict == client.Intact) != (err == nil) {
			h.t.Errorf("seed %d: the verdict %s comes with the error %v", h.seed, result.Verdict, err)
		}
		return result.Snapshot, err
	}
	op.verify = func(version uint64) { h.verifyAudit(op, version, options) }
	return op
}

// asParty has the server take the party's calls for op's, while do runs.
func (h *history) asParty(op *operation, do func() error) error {
	h.mu.Lock()
	h.running[op.party.key] = op
	h.mu.Unlock()
	err := do()
	h.mu.Lock()
	delete(h.running, op.party.key)
	h.mu.Unlock()
	op.calls.Wait()
	return err
}

func (h *history) run(op *operation) {
	if op.trick == nil {
		h.tell("the %s runs %s %s", op.party.name, op.kind, op.detail)
	} else {
		h.tell("the %s runs %s %s, and the server %s in %s (always: %t)", op.party.name, op.kind, op.detail, op.trick.name, op.target, op.always)
	}
	h.prepare(op)
	var snapshot client.Snapshot
	err := h.asParty(op, func() (err error) {
		snapshot, err = op.do(op.party.VolumeOf(h.id.Tenant, h.id.Volume))
		return err
	})
	h.tell("  the %s gets version %d and %.200v", op.party.name, snapshot.Version, err)
	h.seen.add(op.kind + ": " + outcomeOf(err))
	h.judge(op, snapshot.Version, err)
}

func outcomeOf(err error) string {
	switch {
	case err == nil:
		return "done"
	case errors.Is(err, client.ErrRollback):
		return "rollback"
	case errors.Is(err, client.ErrDamaged):
		return "damaged"
	case errors.Is(err, client.ErrUnreachable):
		return "no verdict"
	case errors.Is(err, client.ErrKMCRefused):
		return "refused by the KMC"
	case errors.Is(err, client.ErrNotFound):
		return "not found"
	}
	return "another error"
}
