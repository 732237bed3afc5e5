//go:build unix

package test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/test/rig"
)

// files are the contents of the stored folder "d".
type files map[string][]byte

func (f files) equal(other files) bool { return maps.EqualFunc(f, other, bytes.Equal) }

// A world is an agent, and a plain copy of all that it was told is stored.
type world struct {
	t      *testing.T
	rig    *rig.Rig
	random *rand.Rand
	// size bounds a large file.
	size int
	// flags go to every command.
	flags []string

	latest       files
	acknowledged map[uint64]files
}

const keptVersions = 3

func newWorld(t *testing.T, r *rig.Rig, seed uint64, size int, flags ...string) *world {
	w := &world{t: t, rig: r, random: rand.New(rand.NewPCG(seed, 0)), size: size, flags: flags, latest: files{}, acknowledged: map[uint64]files{}}
	for i := range 40 {
		w.latest[fmt.Sprint("small-", i)] = w.bytes(1 + w.random.IntN(500))
	}
	w.complete(w.put())
	w.complete(step{[]string{"retention", "--keep-versions", fmt.Sprint(keptVersions)}, w.latest})
	return w
}

func (w *world) bytes(n int) []byte {
	b := make([]byte, n)
	Must(rand.NewChaCha8([32]byte{byte(w.random.Int()), byte(w.random.Int()), byte(w.random.Int())}).Read(b))
	return b
}

// A step is a command, and what is stored once it has worked.
type step struct {
	args  []string
	after files
}

func (w *world) put() step {
	after, source := maps.Clone(w.latest), filepath.Join(w.rig.Dir, "source")
	after["image"] = w.bytes(w.size/2 + w.random.IntN(w.size/2))
	after[fmt.Sprint("small-", w.random.IntN(60))] = w.bytes(100)
	delete(after, fmt.Sprint("small-", 1+w.random.IntN(60)))
	Check(w.t, errors.Join(os.RemoveAll(source), os.Mkdir(source, 0o755)))
	for name, content := range after {
		Check(w.t, os.WriteFile(filepath.Join(source, name), content, 0o644))
	}
	return step{[]string{"put", "--delete", source, "d"}, after}
}

func (w *world) update() step {
	after, patch, data := maps.Clone(w.latest), filepath.Join(w.rig.Dir, "patch"), w.bytes(1+w.random.IntN(w.size/8))
	Check(w.t, os.WriteFile(patch, data, 0o644))
	image := after["image"]
	at := w.random.IntN(len(image))
	after["image"] = slices.Concat(image[:at], data, image[at:])
	return step{[]string{"insert", "d/image", patch, "--offset", fmt.Sprint(at)}, after}
}

func (w *world) rebalance() step {
	return step{[]string{"weight", fmt.Sprint(w.random.IntN(1000)), "d/small-0"}, w.latest}
}

// collect first makes garbage that shares its segments with live blocks.
func (w *world) collect() step {
	w.complete(w.put())
	return step{[]string{"gc"}, w.latest}
}

var steps = []struct {
	name string
	make func(*world) step
}{{"put", (*world).put}, {"update", (*world).update}, {"rebalance", (*world).rebalance}, {"gc", (*world).collect}}

func (w *world) command(s step) (*exec.Cmd, *bytes.Buffer) {
	cmd, out := w.rig.Command(w.t.Context(), "tvm-agent", slices.Concat([]string{"--json"}, w.flags, s.args)...), new(bytes.Buffer)
	cmd.Stdout, cmd.Stderr = out, new(bytes.Buffer)
	return cmd, out
}

// ended takes note of how a step's command ended, and reports whether it worked.
func (w *world) ended(s step, cmd *exec.Cmd, out *bytes.Buffer) bool {
	w.t.Helper()
	switch code := cmd.ProcessState.ExitCode(); code {
	case 0:
		var result rig.Result
		Check(w.t, json.Unmarshal(out.Bytes(), &result))
		w.latest, w.acknowledged[result.Version] = s.after, s.after
		return true
	case -1, 1, 4:
		return false
	default: // 2 is also the code of a panic
		w.t.Fatalf("%q exits with %d, although the server is honest: %s", s.args, code, cmd.Stderr)
		return false
	}
}

func (w *world) complete(s step) {
	w.t.Helper()
	cmd, out := w.command(s)
	if err := cmd.Run(); !w.ended(s, cmd, out) {
		w.t.Fatalf("%q: %v: %s", s.args, err, cmd.Stderr)
	}
}

func (w *world) agent(args ...string) []byte {
	w.t.Helper()
	out, err := rig.Output(w.rig.Command(w.t.Context(), "tvm-agent", slices.Concat(w.flags, args)...))
	Check(w.t, err)
	return out
}

func (w *world) read(version uint64) files {
	w.t.Helper()
	dest, got := filepath.Join(w.rig.Dir, "restored"), files{}
	Check(w.t, os.RemoveAll(dest))
	w.agent("get", "d", dest, "--version", fmt.Sprint(version))
	for _, file := range Must(os.ReadDir(dest)) {
		got[file.Name()] = Must(os.ReadFile(filepath.Join(dest, file.Name())))
	}
	return got
}

func (w *world) checkStore(dir string) {
	w.t.Helper()
	if out, err := rig.Output(w.rig.Command(w.t.Context(), "css", "check", "--dir", dir)); err != nil {
		w.t.Fatalf("%v: %s", err, out)
	}
}

// verify runs after a step that may have failed. The step must have happened wholly or
// not at all, and every acknowledged version that the retention keeps must read back.
func (w *world) verify(s step) {
	w.t.Helper()
	w.agent("audit", "--full")
	var log struct {
		Versions []struct {
			Version uint64
			Change  string
		}
	}
	Check(w.t, json.Unmarshal(w.agent("log", "--json"), &log))
	first, last := log.Versions[0].Version, log.Versions[len(log.Versions)-1].Version
	if last < slices.Max(slices.Collect(maps.Keys(w.acknowledged))) {
		w.t.Fatalf("the latest version is %d", last)
	}
	if _, known := w.acknowledged[last]; !known {
		w.latest, w.acknowledged[last] = s.after, s.after
	}
	states := 0
	for _, v := range log.Versions {
		if v.Change == "put" || v.Change == "edit" {
			states++
		}
		if !w.read(v.Version).equal(w.acknowledged[v.Version]) {
			w.t.Fatalf("after %q, version %d has other contents", s.args, v.Version)
		}
	}
	if first > 1 && states != keptVersions {
		w.t.Fatalf("the log is %+v", log)
	}
	maps.DeleteFunc(w.acknowledged, func(version uint64, _ files) bool { return version < first })
}
