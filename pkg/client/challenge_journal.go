package client

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/gofrs/flock"

	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

// A server could stall until the agent is killed, as by a supervisor's time limit. So each
// challenge is written down before it is put, under a lock that its audit holds. One whose lock
// is free is of a dead process, and the next audit makes it a pending challenge.
// The files are not synced: a server can't crash the agent's machine.

const challengeJournalFormat = 1

type journaledChallenge struct {
	Format int    `json:"format"`
	Node   string `json:"node,omitempty"`
	Piece  int    `json:"piece,omitempty"`
	// Damaged stands in place of a challenge, for damage that the state could not take.
	Damaged bool `json:"damaged,omitempty"`
	pending
}

// A journalEntry is the file of one challenge. Its lock is a file of its own, because Windows
// lets nobody else write or remove a locked one.
type journalEntry struct {
	path string
	lock *flock.Flock
}

func journalEntryAt(path string) *journalEntry { return &journalEntry{path, flock.New(path + ".lock")} }

func (v *Volume) challengeJournalDir() string {
	return strings.TrimSuffix(v.statePath(), ".json") + ".challenges"
}

// journal returns nil for a full audit, which has no luck in it, and after a failure.
func (a *audit) journal(c challenge.Challenge, version uint64) *journalEntry {
	if c.Full || a.exhaustive {
		return nil
	}
	encoded, err := c.MarshalBinary()
	if err != nil { // it will not be put either
		return nil
	}
	record := journaledChallenge{Format: challengeJournalFormat, Node: a.node, Piece: c.Piece, pending: pending{encoded, version}}
	entry, err := newJournalEntry(a.challengeJournalDir(), record)
	if err != nil {
		a.client.options.Warn(fmt.Errorf("the challenge would be forgotten if this process were killed: %w", err))
	}
	return entry
}

// journalDamage leaves it to the next audit to record damage on a node, or on the single server
// if node is empty.
func (v *Volume) journalDamage(node string, piece int) {
	record := journaledChallenge{Format: challengeJournalFormat, Node: node, Piece: piece, Damaged: true}
	entry, err := newJournalEntry(v.challengeJournalDir(), record)
	if err != nil {
		v.client.options.Warn(fmt.Errorf("the damage is not on record, so a sample may miss it; audit in full until it is repaired: %w", err))
		return
	}
	_ = entry.lock.Close() // the end of the process frees it too
}

// noteDamage is note for a change that puts the servers under suspicion.
func (v *Volume) noteDamage(servers []*server, shards volume.Shards, change func(*state)) {
	err := v.updateState(func(st *state) error {
		change(st)
		return nil
	})
	if err == nil {
		return
	}
	v.client.options.Warn(err)
	for _, l := range servers {
		if shards.Spread() {
			v.journalDamage(l.Name, l.piece)
		} else {
			v.journalDamage("", 0)
		}
	}
}

func newJournalEntry(dir string, record journaledChallenge) (*journalEntry, error) {
	content, err := json.Marshal(record)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	entry := journalEntryAt(filepath.Join(dir, rand.Text()+".json"))
	if err := entry.lock.Lock(); err != nil {
		return nil, err
	}
	if err := os.WriteFile(entry.path, content, 0o600); err != nil {
		entry.remove()
		return nil, err
	}
	return entry, nil
}

// remove accepts a nil e.
func (e *journalEntry) remove() {
	if e != nil {
		_ = os.Remove(e.path) // if it stays, the challenge is put once more
		_ = e.lock.Close()
		_ = os.Remove(e.lock.Path())
	}
}

// closeJournal leaves the failed challenges to the next audit, unless the state has them now.
func (a *audit) closeJournal(stored bool) {
	for _, entry := range a.journaled {
		if stored {
			entry.remove()
		} else if entry != nil {
			_ = entry.lock.Close() // the end of the process frees it too
		}
	}
	a.journaled = nil
}

// adoptJournal records as pending the challenges that dead processes have left. It warns of
// each that it can't, and returns the last such error.
func (v *Volume) adoptJournal() (failure error) {
	dir := v.challengeJournalDir()
	files, _ := os.ReadDir(dir) // there is none before the first sample
	for _, file := range files {
		if filepath.Ext(file.Name()) != ".json" {
			continue
		}
		if err := v.adoptIfDead(journalEntryAt(filepath.Join(dir, file.Name()))); err != nil {
			v.client.options.Warn(err)
			failure = err
		}
	}
	return failure
}

func (v *Volume) adoptIfDead(entry *journalEntry) error {
	isDead, err := entry.lock.TryLock()
	if !isDead {
		return err
	}
	defer entry.lock.Close()
	if err := v.adoptChallenge(entry.path); err != nil {
		return err
	}
	entry.remove()
	return nil
}

func (v *Volume) adoptChallenge(path string) error {
	content, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) { // its audit has just ended
		return nil
	}
	if err != nil {
		return err
	}
	var record journaledChallenge
	if json.Unmarshal(content, &record) != nil {
		return nil //nolint:nilerr // a challenge is put only once it has been written whole
	}
	if record.Format != challengeJournalFormat || record.Piece < 0 || record.Piece >= volume.MaxShards {
		return fmt.Errorf("%s has an unanswered challenge that this release can't read; audit with the later one, or delete it and audit all versions in full", path)
	}
	return v.updateState(func(st *state) error {
		h := st.healthOf(record.Node, record.Piece)
		if !record.Damaged {
			h.addPending(record.pending)
			return nil
		}
		h.suspectAnyVersion()
		if record.Node == "" {
			st.Damaged = true
		}
		return nil
	})
}
