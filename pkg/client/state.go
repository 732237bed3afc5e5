package client

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/gofrs/flock"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/durable"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/internal/wire"
)

// The files of an agent's folder, besides its identity.
const (
	settingsFile  = "agent.json"
	directoryFile = "cluster.json"
	keyFile       = "tenant.key"
	publicDir     = "public"
	volumesDir    = "volumes"

	settingsFormat  = 1
	directoryFormat = 1
	stateFormat     = 1
)

const lockWait = 10 * time.Second

// settings are fixed at enrolment.
type settings struct {
	KMC     string `json:"kmc"`
	CSS     string `json:"css"`
	Server  string `json:"server"`
	OwnKeys bool   `json:"own_keys,omitempty"`
	// Nodes are all addresses that were given, if there were several. CSS is that of Server.
	Nodes []string `json:"nodes,omitempty"`
}

func (s *settings) read(dir string) error {
	return durable.ReadJSON(filepath.Join(dir, settingsFile), settingsFormat, s)
}

func (s *settings) write(dir string) error {
	return durable.WriteJSON(filepath.Join(dir, settingsFile), settingsFormat, s)
}

// state is what an agent remembers of one volume.
type state struct {
	// Pin is the latest head that the server has acknowledged, with its receipt.
	Pin     []byte          `json:"pin,omitempty"`
	Receipt *pb.Endorsement `json:"receipt,omitempty"`
	// Witnessed are heads that the KMC has shown, the latest first, for as long as the server has
	// not been seen to have them. A pin that one of them has replaced is kept here too.
	Witnessed []witnessedHead `json:"witnessed_heads,omitempty"`
	// Conflict says that the KMC has refused the server's history. Until it has shown its own
	// head, the pin is no anchor.
	Conflict bool `json:"conflict,omitempty"`
	// Sent is a head that was sent, and whose fate is not known.
	Sent []byte `json:"sent,omitempty"`
	// Damaged makes puts offer every block again, until a full audit passes.
	Damaged bool `json:"damaged,omitempty"`
	// Recoveries counts this agent's, so that an audit can tell whether one came while it ran.
	Recoveries uint64 `json:"recoveries,omitempty"`
	// Reshaped is when the updates that the server has proposed will have been paid for.
	Reshaped time.Time `json:"reshaped,omitzero"`
	health
	// Holders are the nodes of a volume on a cluster, as it said when it last showed the latest version.
	Holders []string `json:"holders,omitempty"`
	// Pieces take the place of health there. They don't go by the nodes' names, or a cluster
	// could shed a suspicion or a debt by naming another node.
	Pieces []health `json:"pieces,omitempty"`
}

// health is what audits have left to remember of one server.
type health struct {
	// Owed and OwedVersion are the first pending challenge. Only audits that ran at the same
	// time leave more.
	Owed        []byte    `json:"owed,omitempty"`
	OwedVersion uint64    `json:"owed_version,omitempty"`
	AlsoOwed    []pending `json:"also_owed,omitempty"`
	Lapses      []lapse   `json:"lapses,omitempty"`
	// Suspicion is damage that may be in the latest version, and that no audit has seen healed.
	// Findings are the same for any kept version.
	Suspicion *suspicion `json:"suspicion,omitempty"`
	Findings  *findings  `json:"findings,omitempty"`
	// Detections counts how often damage was recorded, so that an audit can tell whether any
	// was while it ran.
	Detections uint64 `json:"detections,omitempty"`
	// Walk is the pass over every block that is under way.
	Walk *walkState `json:"walk,omitempty"`
	// Node is the holder of a piece that the walk is of, and Proved when it last passed an audit.
	Node   string    `json:"node,omitempty"`
	Proved time.Time `json:"proved,omitzero"`
}

// healthOf returns that of a node's piece, or of the single server if node is empty.
func (st *state) healthOf(node string, piece int) *health {
	if node == "" {
		return &st.health
	}
	st.Pieces = append(st.Pieces, make([]health, max(0, piece+1-len(st.Pieces)))...)
	h := &st.Pieces[piece]
	if h.Node != node {
		h.Node, h.Walk, h.Proved = node, nil, time.Time{}
	}
	return h
}

func (v *Volume) statePath() string {
	return filepath.Join(v.client.dir, volumesDir, v.id.Tenant, v.id.Volume+".json")
}

// deleteState is the way on from a damaged state file. The audit makes up for the damage that it had on record.
const deleteState = "delete it, and the KMC's record will take its place; then run 'tvm-agent audit --all-versions --full'"

func (v *Volume) stateDamaged(cause error) error {
	return fmt.Errorf("%s is damaged (%w); %s", v.statePath(), cause, deleteState)
}

// readState returns the state file with the entries added that were left behind in the journal,
// and all of its entries.
func (v *Volume) readState() (state, []*journalEntry, error) {
	// The journal comes first: an entry that moves into the state file meanwhile is then not missed.
	entries, err := v.journal().entries()
	if err != nil {
		return state{}, nil, err
	}
	var st state
	err = durable.ReadJSON(v.statePath(), stateFormat, &st)
	if errors.Is(err, durable.ErrDamaged) {
		return state{}, nil, fmt.Errorf("%w, or %s", err, deleteState)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return state{}, nil, err
	}
	for _, entry := range entries {
		if !entry.inUse {
			entry.addTo(&st)
		}
	}
	return st, entries, nil
}

// currentState also has the damage that operations which are still under way have found. It must not
// be stored: they will know more at their end, and an expiry may yet explain it.
func (v *Volume) currentState() (state, error) {
	st, entries, err := v.readState()
	for _, entry := range entries {
		if !entry.inUse || !entry.Damage {
			continue
		}
		for _, server := range entry.Servers {
			h := st.healthOf(server.Node, server.Piece)
			h.Suspicion = cmp.Or(h.Suspicion, new(suspicion))
		}
	}
	return st, err
}

// updateState changes the state under a lock that other processes respect. It
// goes ahead even if the operation has been cancelled.
func (v *Volume) updateState(change func(*state) error) error {
	if err := durable.MkdirAll(filepath.Dir(v.statePath())); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), lockWait)
	defer cancel()
	lock := flock.New(v.statePath() + ".lock")
	if _, err := lock.TryLockContext(ctx, 2*time.Millisecond); err != nil {
		return fmt.Errorf("locking %s, which a stopped process may hold: %w", lock.Path(), err)
	}
	defer lock.Close()
	st, entries, err := v.readState()
	if err != nil {
		return err
	}
	if err := change(&st); err != nil {
		return err
	}
	if err := durable.WriteJSON(v.statePath(), stateFormat, &st); err != nil {
		return err
	}
	for _, entry := range entries {
		if !entry.inUse {
			entry.remove()
		}
	}
	return nil
}

// note is updateState for what may be lost without harm. See observation for what may not.
func (v *Volume) note(change func(*state)) {
	if err := v.updateState(func(st *state) error { change(st); return nil }); err != nil {
		v.client.options.Warn(err)
	}
}

// The head log has every head that the agent has pinned or passed, one to a line in
// base64. After a rollback it may be the only copy of those that were lost. It is not
// synced: a head is checked by its hash when it is needed, and recovery can do without.
func (v *Volume) headLogPath() string { return strings.TrimSuffix(v.statePath(), ".json") + ".heads" }

func (v *Volume) logHeads(heads []*volume.SignedHead) {
	var lines []byte
	for _, head := range heads {
		lines = base64.StdEncoding.AppendEncode(append(lines, '\n'), head.Bytes)
	}
	f, err := os.OpenFile(v.headLogPath(), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err == nil {
		_, err = f.Write(lines)
		err = errors.Join(err, f.Close())
	}
	if err != nil {
		v.client.options.Warn(err)
	}
}

// loggedHeads returns the heads in the log by their hashes.
func (v *Volume) loggedHeads() map[digest.Hash]*volume.SignedHead {
	heads := map[digest.Hash]*volume.SignedHead{}
	log, _ := os.ReadFile(v.headLogPath())
	for line := range strings.FieldsSeq(string(log)) {
		b, err := base64.StdEncoding.DecodeString(line)
		if err != nil {
			continue
		}
		if head, err := volume.ParseHead(b); err == nil {
			heads[head.Hash] = head
		}
	}
	return heads
}

// pin returns the pinned head, or nil. It checks the receipt, so that a damaged
// file is not taken for a rollback by the server.
func (v *Volume) pin(st *state) (*volume.SignedHead, error) {
	if st.Pin == nil {
		return nil, nil
	}
	pinned, err := v.checkAcknowledgement(st.Pin, st.Receipt)
	if errors.Is(err, wire.ErrNewer) {
		return nil, fmt.Errorf("%s: %w", v.statePath(), err)
	} else if err != nil {
		return nil, v.stateDamaged(err)
	}
	return pinned.head, nil
}
