package client

import (
	"bytes"
	"slices"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// An acknowledgement is a head with a server's checked receipt. The zero value stands for none.
type acknowledgement struct {
	head    *volume.SignedHead
	receipt *pb.Endorsement
	server  pki.Party
}

// checkAcknowledgement parses a head of this volume, and checks that a server has signed for it.
func (v *Volume) checkAcknowledgement(head []byte, receipt *pb.Endorsement) (acknowledgement, error) {
	chain, err := volume.ParseChain(v.id, [][]byte{head})
	if err != nil {
		return acknowledgement{}, err
	}
	receipt, server, err := pki.Receipt(chain[0].Hash).Accept(receipt, v.client.identity.Authority, pki.Party{Role: pki.Server})
	if err != nil {
		return acknowledgement{}, err
	}
	return acknowledgement{head: chain[0], receipt: receipt, server: server}, nil
}

// anchors are the heads that the server's latest must descend from. Either may be missing.
type anchors struct {
	pin        *volume.SignedHead
	pinReceipt *pb.Endorsement
	// kmc is the KMC's head. While the KMC is away, it is the latest that the agent has kept, if any.
	kmc acknowledgement
	// earlier are the others that the agent has kept. A KMC that was restored from a backup has
	// forgotten them.
	earlier []acknowledgement
	// unverified are kept heads that none of the agent's keys has signed. They are no anchors.
	unverified []acknowledgement
	// kmcAnswered tells a KMC that has no head from one that could not be asked.
	kmcAnswered bool
}

// missing reports whether nothing at hand could show a rollback.
func (a anchors) missing() bool { return a.pin == nil && a.kmc.head == nil && !a.kmcAnswered }

func (a anchors) newest() *volume.SignedHead { return latestOf(a.pin, a.kmc.head) }

// all returns every head that the server must have. Any may be nil.
func (a anchors) all() []*volume.SignedHead {
	heads := []*volume.SignedHead{a.pin, a.kmc.head}
	for _, earlier := range a.earlier {
		heads = append(heads, earlier.head)
	}
	return heads
}

// firstNeeded returns the version from which on the history is needed, given one that the
// operation wants, or zero.
func (a anchors) firstNeeded(wanted uint64) uint64 {
	if a.kmc.head == nil && (a.pin == nil || a.kmcAnswered) {
		return 1 // the KMC's record begins at the beginning
	}
	first := wanted
	for _, known := range a.all() {
		if known != nil && (first == 0 || known.Version < first) {
			first = known.Version
		}
	}
	return first
}

// maxWitnessed bounds the heads that are kept. There is more than one only if the volume changes
// while the server fails this agent.
const maxWitnessed = 16

type witnessedHead struct {
	Head    []byte          `json:"head"`
	Receipt *pb.Endorsement `json:"receipt"`
}

// version is zero for a head that is damaged, which witnessed reports.
func (w witnessedHead) version() uint64 {
	head, _ := volume.ParseHead(w.Head)
	return versionOf(head)
}

func (st *state) hasWitnessed(head []byte) bool {
	return slices.ContainsFunc(st.Witnessed, func(w witnessedHead) bool { return bytes.Equal(w.Head, head) })
}

// witnessed returns the KMC's heads that earlier operations have kept, the latest first.
// Those that none of the agent's keys has signed are returned apart.
func (s *session) witnessed() (verified, unverified []acknowledgement, _ error) {
	for _, w := range s.state.Witnessed {
		a, err := s.checkAcknowledgement(w.Head, w.Receipt)
		if err != nil {
			return nil, nil, s.stateDamaged(err)
		}
		if a.head.Verify(s.keys.public...) == nil {
			verified = append(verified, a)
		} else {
			unverified = append(unverified, a)
		}
	}
	return verified, unverified, nil
}

// witness keeps a head beside the others. It replaces none, because a KMC that was restored
// may be on another history.
func (st *state) witness(w witnessedHead) {
	if st.hasWitnessed(w.Head) {
		return
	}
	later := 0
	for _, other := range st.Witnessed {
		if other.version() >= w.version() {
			later++
		}
	}
	// The list is copied, because the sessions of a cluster's audit share it.
	st.Witnessed = slices.Insert(slices.Clone(st.Witnessed), later, w)
	if len(st.Witnessed) > maxWitnessed { // the latest stays, and so do those that began the trouble
		st.Witnessed = slices.Delete(st.Witnessed, 1, 2)
	}
}

// keepWitnessed saves the KMC's head, in known too, until the server has shown it and the pin
// can move. Otherwise a rollback that the agent has seen would pass once the KMC is down.
func (v *Volume) keepWitnessed(known *state, kmc acknowledgement) {
	if kmc.head == nil || bytes.Equal(kmc.head.Bytes, known.Pin) || known.hasWitnessed(kmc.head.Bytes) {
		return
	}
	w := witnessedHead{kmc.head.Bytes, kmc.receipt}
	known.witness(w)
	v.observe(observation{Head: &w})
}

// pinWitnessed makes a pin of a head that the server has acknowledged, and that now neither it
// nor the KMC has. Only a recovery gives up a pin. The server has acknowledged the old pin too,
// so that is kept in the same write.
func (v *Volume) pinWitnessed(known *state, witnessed acknowledgement) {
	pin := func(st *state) {
		if !st.hasWitnessed(witnessed.head.Bytes) { // a recovery has just given it up
			return
		}
		if st.Pin != nil {
			st.witness(witnessedHead{st.Pin, st.Receipt})
		}
		st.Pin = witnessed.head.Bytes
		st.Receipt = witnessed.receipt
	}
	pin(known)
	v.note(pin)
}

// withoutHeads returns a copy of st that has not kept those heads.
func (st *state) withoutHeads(heads []acknowledgement) *state {
	rest := *st
	rest.Witnessed = slices.DeleteFunc(slices.Clone(st.Witnessed), func(w witnessedHead) bool {
		return slices.ContainsFunc(heads, func(a acknowledgement) bool { return bytes.Equal(a.head.Bytes, w.Head) })
	})
	return &rest
}

// dropWitnessed is for when the pin has passed the heads that were kept before.
func (v *Volume) dropWitnessed(before *state) {
	if len(before.Witnessed) > 0 {
		v.note(func(st *state) { st.dropWitnessed(before) })
	}
}

// dropWitnessed leaves those that another process has kept since.
func (st *state) dropWitnessed(before *state) {
	st.Witnessed = slices.DeleteFunc(st.Witnessed, func(w witnessedHead) bool { return before.hasWitnessed(w.Head) })
}
