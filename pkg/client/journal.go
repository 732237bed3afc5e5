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
	"github.com/holdfast-pdp/holdfast/internal/wire"
)

const journalFormat = 1

// A journal is the write-ahead log of a volume's state: a folder with a file for each observation.
//
// The process that adds an entry locks it, and removes it when the state file has the outcome.
// An entry whose lock is free has been left behind. Every read of the state includes those, and
// every write moves them into the state file. Damage counts against a sample even before that.
//
// The files are not synced, which keeps a sample quick. A server can't crash the agent's machine.
type journal struct{ dir string }

func (v *Volume) journal() journal {
	return journal{strings.TrimSuffix(v.statePath(), ".json") + ".journal"}
}

type journalRecord struct {
	Format int `json:"format"`
	observation
}

// A journalEntry is an observation's file. The methods accept a nil entry.
type journalEntry struct {
	observation
	path string
	// lock is a file of its own, because Windows lets nobody else read or remove a locked one.
	lock *flock.Flock
	// inUse says that the entry was read while its process was still at work.
	inUse bool
}

func (j journal) add(o observation) (*journalEntry, error) {
	content, err := json.Marshal(journalRecord{journalFormat, o})
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(j.dir, 0o700); err != nil {
		return nil, err
	}
	path := filepath.Join(j.dir, rand.Text()+".json")
	entry := &journalEntry{observation: o, path: path, lock: flock.New(path + ".lock")}
	if err := entry.lock.Lock(); err != nil {
		return nil, err
	}
	if err := os.WriteFile(path, content, 0o600); err != nil {
		entry.remove()
		return nil, err
	}
	return entry, nil
}

// leave makes the entry count.
func (e *journalEntry) leave() {
	if e != nil {
		_ = e.lock.Close() // the end of the process frees it too
	}
}

func (e *journalEntry) remove() {
	if e == nil {
		return
	}
	_ = os.Remove(e.path) // if it stays, it counts once more, which errs on the safe side
	_ = e.lock.Close()
	_ = os.Remove(e.lock.Path())
}

func (j journal) entries() ([]*journalEntry, error) {
	files, err := os.ReadDir(j.dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("the agent's journal can't be read; check its permissions: %w", err)
	}
	var entries []*journalEntry
	for _, file := range files {
		if filepath.Ext(file.Name()) != ".json" {
			continue
		}
		entry, err := readEntry(filepath.Join(j.dir, file.Name()))
		if err != nil {
			return nil, fmt.Errorf("%w; or delete that entry of the agent's journal, and run 'tvm-agent audit --all-versions --full'", err)
		}
		if entry != nil {
			entries = append(entries, entry)
		}
	}
	return entries, nil
}

// readEntry returns nil if the entry is gone.
func readEntry(path string) (*journalEntry, error) {
	// The lock is shared, so that two readers don't take each other for the entry's owner.
	entry := &journalEntry{path: path, lock: flock.New(path+".lock", flock.SetFlag(os.O_RDONLY))}
	isFree, err := entry.lock.TryRLock()
	defer entry.lock.Close()
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	entry.inUse = !isFree && err == nil
	content, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	entry.observation, err = parseJournalRecord(path, content)
	return entry, err
}

func parseJournalRecord(path string, content []byte) (observation, error) {
	var record journalRecord
	err := json.Unmarshal(content, &record)
	if record.Format > journalFormat {
		return observation{}, wire.CheckVersion(path, record.Format, journalFormat)
	}
	if err != nil { // its process died while it wrote, and so before it asked the server anything
		return observation{}, nil //nolint:nilerr // the empty observation adds nothing
	}
	for _, server := range record.Servers {
		if server.Piece < 0 || server.Piece >= volume.MaxShards {
			return observation{}, fmt.Errorf("%s is damaged; restore it from a backup", path)
		}
	}
	return record.observation, nil
}
