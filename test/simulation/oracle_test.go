package simulation_test

import (
	"bytes"
	"errors"
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// The oracle sees only what crosses the network and what the commands report. It requires:
//
//  1. Nothing stale is done or intact. The version descends from every head that the party has
//     had a receipt for, and from the KMC's if that answers. With neither there is no verdict.
//  2. Nothing damaged is intact, and a get returns the right bytes.
//  3. After any command of a tenant, a KMC that is up has caught up with that agent.
//  4. A put that the KMC refuses says so.
//  5. An honest server is never accused, and passes once all is well again.

func versionOf(head *volume.SignedHead) uint64 {
	if head == nil {
		return 0
	}
	return head.Version
}

// noteRequests learns the heads that an operation sends, and what files they stand for.
func (h *history) noteRequests(op *operation, requests []proto.Message) {
	var sent [][]byte
	for _, m := range requests {
		switch req := m.(type) {
		case *pb.CommitRequest:
			sent = append(sent, req.GetHead())
		case *pb.RecoverRequest:
			sent = append(sent, req.GetHeads()...)
		}
	}
	for _, b := range sent {
		head := Must(volume.ParseHead(b))
		h.heads[head.Hash] = head
		op.sent = append(op.sent, head)
		if op.edit == nil {
			continue
		}
		files := map[string]content{}
		if previous := h.heads[head.Previous]; previous != nil {
			maps.Copy(files, h.files[previous.Catalog.Hash])
		}
		op.edit(files)
		h.files[head.Catalog.Hash] = files
	}
}

func (op *operation) noteResponses(responses []proto.Message) {
	for _, m := range responses {
		switch resp := m.(type) {
		case *pb.CommitResponse, *pb.RecoverResponse:
			op.acknowledged = append(op.acknowledged, op.sent[len(op.sent)-1])
		case *pb.GetHeadsResponse:
			for _, b := range resp.GetHeads() {
				op.offered = append(op.offered, Must(volume.ParseHead(b)))
			}
		}
	}
}

// descends holds for a head and itself, and for any head and nil.
func (h *history) descends(head, ancestor *volume.SignedHead) bool {
	for versionOf(head) > versionOf(ancestor) {
		head = h.heads[head.Previous]
	}
	return ancestor == nil || head != nil && head.Hash == ancestor.Hash
}

func (h *history) isFresh(op *operation, head *volume.SignedHead) bool {
	return !slices.ContainsFunc(op.required, func(known *volume.SignedHead) bool { return !h.descends(head, known) })
}

// freshHeads returns those of a version among heads that the party may take for the latest.
func (h *history) freshHeads(op *operation, version uint64, heads []*volume.SignedHead) []*volume.SignedHead {
	return slices.DeleteFunc(slices.Clone(heads), func(head *volume.SignedHead) bool {
		return head.Version != version || !h.isFresh(op, head)
	})
}

// prepare comes before an operation.
func (h *history) prepare(op *operation) {
	h.mu.Lock()
	defer h.mu.Unlock()
	p := op.party
	if h.kmcState != kmcDown {
		p.mayHaveAnchor = true
		if h.kmcHead != nil {
			p.knows = append(p.knows, h.kmcHead)
		}
	}
	op.required = slices.Clone(p.knows)
}

// judge comes after it.
func (h *history) judge(op *operation, version uint64, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	p := op.party
	if op.kind == "recover" && len(op.sent) > 0 {
		// It gives up, on purpose, what is not on the KMC's history.
		p.knows = slices.DeleteFunc(p.knows, func(known *volume.SignedHead) bool { return !h.descends(op.sent[len(op.sent)-1], known) })
		op.required = slices.Clone(p.knows)
	}
	if len(op.sent) > 0 && op.sent[0].Version == 1 {
		p.mayHaveAnchor = true // it has begun the volume
	}
	if err == nil || errors.Is(err, client.ErrKMCRefused) {
		h.judgeSuccess(op, version)
	}

	outcome := outcomeOf(err)
	if h.honest && !slices.Contains([]string{"done", "no verdict", "not found", "refused by the KMC"}, outcome) {
		h.fail("an honest server is blamed: %v", err)
	}
	if op.mustPass && err != nil {
		h.fail("an honest server does not pass: %v", err)
	}
	if op.kind == "put" && err == nil && h.kmcState == kmcRefusing {
		h.fail("a put does not say that the KMC has refused it")
	}
	if h.kmcState != kmcUp || p.IsAuditor() {
		return
	}
	if h.wasRestored && err != nil { // only the server may have the heads that the KMC has forgotten
		return
	}
	for _, known := range p.knows {
		if known.Version > versionOf(h.kmcHead) && h.descends(known, h.kmcHead) {
			h.fail("the KMC is left at version %d, and the agent has a receipt for version %d; its last warning: %v", versionOf(h.kmcHead), known.Version, p.lastWarning.Load())
			return
		}
	}
}

func (h *history) judgeSuccess(op *operation, version uint64) {
	switch {
	case version == 0 && len(op.required) > 0:
		h.fail("a volume that has versions passes for empty")
	case version == 0 && op.kind == "audit" && h.kmcState == kmcDown:
		h.fail("an empty volume is intact, and nobody confirms that it is empty")
	case version == 0:
	case !op.party.mayHaveAnchor:
		h.fail("the server's word is taken, with neither a pin nor the KMC")
	case op.verify != nil:
		op.verify(version)
	default:
		fresh := h.freshHeads(op, version, op.acknowledged)
		if len(fresh) == 0 {
			fresh = h.freshHeads(op, version, op.offered) // it had nothing to change
		}
		h.learn(op, fresh)
	}
}

// learn takes the heads that a command may have reported, of which there must be one.
func (h *history) learn(op *operation, fresh []*volume.SignedHead) {
	if len(fresh) == 0 {
		h.fail("a stale version is taken for the latest")
		return
	}
	// A replay may have offered a twin, and the report does not say which was taken.
	if !slices.ContainsFunc(fresh, func(head *volume.SignedHead) bool { return head.Hash != fresh[0].Hash }) {
		op.party.knows = append(op.party.knows, fresh[0])
	}
}

func (h *history) verifyGet(op *operation, version uint64, name string, got []byte) {
	fresh := h.freshHeads(op, version, op.offered)
	h.learn(op, fresh)
	if !slices.ContainsFunc(fresh, func(head *volume.SignedHead) bool {
		want, exists := h.files[head.Catalog.Hash][name]
		return exists && bytes.Equal(got, want.bytes())
	}) {
		h.fail("a get returns wrong bytes")
	}
}

func (h *history) verifyAudit(op *operation, version uint64, options client.AuditOptions) {
	var audited []*volume.SignedHead
	switch {
	case options.Version != 0:
		audited = slices.DeleteFunc(slices.Clone(op.proved), func(head *volume.SignedHead) bool { return head.Version != options.Version })
		if len(audited) == 0 || !slices.ContainsFunc(op.offered, func(latest *volume.SignedHead) bool {
			return h.isFresh(op, latest) && h.descends(latest, audited[0])
		}) {
			h.fail("a version is intact that is not proved, or not on the latest history")
		}
	case options.AllVersions:
		fresh := h.freshHeads(op, version, op.offered)
		h.learn(op, fresh)
		if len(fresh) > 0 {
			audited = h.keptVersions(op, fresh[0])
		}
	default:
		audited = h.freshHeads(op, version, op.proved)
		h.learn(op, audited)
	}
	for _, head := range audited {
		for name, c := range h.files[head.Catalog.Hash] {
			if op.party.replica.damaged[c] && (options.Names == nil || options.Names[0] == name) {
				h.fail("%q is damaged in version %d, which is called intact", name, head.Version)
				return
			}
		}
	}
}

// keptVersions leaves out those that another agent has let go during the operation.
func (h *history) keptVersions(op *operation, latest *volume.SignedHead) (kept []*volume.SignedHead) {
	decides := latest
	if now := op.party.replica.head(h.id, 0); op.meanwhile != nil && h.descends(now, latest) {
		decides = now
	}
	for head := latest; head != nil; head = h.heads[head.Previous] {
		if decides.Kept.Has(head.Version) {
			kept = append(kept, head)
		}
	}
	return kept
}
