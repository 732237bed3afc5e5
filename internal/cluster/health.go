package cluster

import (
	"time"

	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

// A State is what is known of one node's share of one volume.
type State string

// The states.
const (
	Intact     State = "intact"
	Unverified State = "unverified"
	Damaged    State = "damaged"
	// Rollback means that etcd's head is not the one that the KMC has, or after it, or that a
	// holder has a later one.
	Rollback State = "rollback"
)

// States go from the best to the worst.
var States = []State{Intact, Unverified, Damaged, Rollback}

// MaxRanges bounds the damage that a finding lists.
const MaxRanges = 20

// A Finding is the checker's last audit of one node.
type Finding struct {
	State   State     `json:"state"`
	At      time.Time `json:"at"`
	Version uint64    `json:"version"`
	Error   string    `json:"error,omitempty"`
	// Damage stays, and State with it, until a full audit passes.
	Damage []Range `json:"damage,omitempty"`
	// WasDamaged and WasRolledBack outlast a State that hides them. The first takes a full audit
	// to clear. The second has the rollback's message, and takes the KMC's word.
	WasDamaged    bool   `json:"was_damaged,omitempty"`
	WasRolledBack string `json:"was_rolled_back,omitempty"`
	// Proved is when an audit last passed, and FullAt when the time until the next full one began.
	Proved time.Time `json:"proved,omitzero"`
	FullAt time.Time `json:"full_at"`
	// Failures counts the audits since one passed.
	Failures int `json:"failures,omitempty"`
	// Seen is the volume's revision when the audit began.
	Seen     int64 `json:"seen"`
	Revision int64 `json:"-"`
}

// HasOpenDamage reports whether damage was found, and no full audit has passed since.
func (f Finding) HasOpenDamage() bool { return f.State == Damaged || f.WasDamaged }

// OpenRollback returns the message of a rollback that the KMC has not seen ended, or "".
func (f Finding) OpenRollback() string {
	if f.State == Rollback {
		return f.Error
	}
	return f.WasRolledBack
}

// A Range is the part of a file in which a node's pieces are damaged.
type Range struct {
	Name   []byte           `json:"name"`
	Offset uint64           `json:"offset"`
	Length uint64           `json:"length"`
	Reason challenge.Reason `json:"reason"`
}

// A Repair is a node's own word on its last catching up or healing.
type Repair struct {
	Working bool   `json:"working,omitempty"`
	Error   string `json:"error,omitempty"`
	// These three are of the last time that it rebuilt any piece. Pieces includes small files.
	At        time.Time `json:"at"`
	Pieces    uint64    `json:"pieces"`
	TreeNodes uint64    `json:"tree_nodes"`
	// Answers is the time of the last finding of damage that it has dealt with.
	Answers  time.Time `json:"answers,omitzero"`
	Revision int64     `json:"-"`
}

// StateOf returns the state of a holder. One that is down or behind, or has had to catch up
// since its last audit, is not intact.
func (v *Volume) StateOf(node string, members Members) State {
	if v.LatestVersion() > v.Version() { // and the findings may be as old as etcd's head
		return Rollback
	}
	f, checked := v.Findings[node]
	outdated := v.ConditionOf(node, members) != Current || v.Repairs[node].Revision > f.Seen
	if !checked || f.State == Intact && outdated {
		return Unverified
	}
	return f.State
}

// Spare returns how many more nodes a placed volume can lose, if all that are not intact are lost.
func (v *Volume) Spare(members Members) int {
	spare := -v.Placement.Data
	for _, name := range v.Placement.Holders {
		if v.StateOf(name, members) == Intact {
			spare++
		}
	}
	return spare
}
