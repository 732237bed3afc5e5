package client

import (
	"fmt"

	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// An observation is something that may speak against a server. If the agent forgot one, a later
// audit could say "intact" against what the agent once knew. A server can bring that about, by
// stalling until a supervisor kills the agent. So there is one rule: an observation is on disk
// before the agent next waits for a server.
//
// It gets there through observe if it is final, and through announce if the operation will know
// more when it ends.
type observation struct {
	// Servers are those that Challenge or Damage is about.
	Servers []holder `json:"servers,omitempty"`
	// Challenge is one that has no valid answer so far.
	Challenge *pending `json:"challenge,omitempty"`
	// Damage is in a version that is not known.
	Damage bool `json:"damage,omitempty"`
	// Recheck says that no other server makes up for the damage, so puts must offer every block.
	Recheck bool `json:"recheck,omitempty"`
	// Head is one that the server must be seen to have.
	Head *witnessedHead `json:"head,omitempty"`
	// Conflict says that the KMC has another history than the server.
	Conflict bool `json:"conflict,omitempty"`
}

// A holder is a node of a cluster with its piece. The zero value is the single server.
type holder struct {
	Node  string `json:"node,omitempty"`
	Piece int    `json:"piece,omitempty"`
}

func holdersOf(shards volume.Shards, servers ...*server) []holder {
	holders := make([]holder, len(servers))
	if !shards.Spread() {
		return holders
	}
	for i, l := range servers {
		holders[i] = holder{Node: l.Name, Piece: l.piece}
	}
	return holders
}

func (o observation) addTo(st *state) {
	for _, server := range o.Servers {
		h := st.healthOf(server.Node, server.Piece)
		if o.Challenge != nil {
			h.addPending(*o.Challenge)
		}
		if o.Damage {
			h.suspectAnyVersion()
		}
	}
	if o.Recheck {
		st.Damaged = true
	}
	if o.Head != nil {
		st.witness(*o.Head)
	}
	if o.Conflict {
		st.Conflict = true
	}
}

// observe adds o to the state file, or to the journal if that file can't be written.
func (v *Volume) observe(o observation) {
	err := v.updateState(func(st *state) error {
		o.addTo(st)
		return nil
	})
	if err == nil {
		return
	}
	v.client.options.Warn(err)
	v.announce(o).leave()
}

// announce adds o to the journal, where it counts once this process has left it or died.
// It returns nil, after a warning, if it can't.
func (v *Volume) announce(o observation) *journalEntry {
	entry, err := v.journal().add(o)
	if err == nil {
		return entry
	}
	switch {
	case o.Challenge != nil:
		err = fmt.Errorf("auditing in full, because a sample must be written down before it is sent; make room in %s, or check its permissions: %w", v.client.dir, err)
	case o.Damage:
		err = fmt.Errorf("the damage is not on record, so a later sample may miss it; audit with --full until it is repaired: %w", err)
	default:
		err = fmt.Errorf("the KMC's latest version is not on record, so a rollback may go unnoticed while the KMC is down; make room in %s, or check its permissions: %w", v.client.dir, err)
	}
	v.client.options.Warn(err)
	return nil
}
