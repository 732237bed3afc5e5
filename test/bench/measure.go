package main

import (
	"encoding/json"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/holdfast-pdp/holdfast/test/rig"
)

func processor() string {
	info := string(must(os.ReadFile("/proc/cpuinfo")))
	name := "an unnamed processor"
	if match := regexp.MustCompile(`model name\s*: (.*)`).FindStringSubmatch(info); match != nil {
		name = match[1]
	}
	if strings.Contains(info, " avx512f") {
		return name + " with AVX-512"
	}
	return name + " without AVX-512"
}

// randomFile returns the path of a file of incompressible bytes, which it makes once.
// It reads the file through, so that every contender finds it in the page cache.
func (b *bench) randomFile(size int64) string {
	path := filepath.Join(b.dir, fmt.Sprint("random-", size))
	if _, err := os.Stat(path); err != nil {
		f := must(os.Create(path))
		must(io.CopyN(f, rand.NewChaCha8([32]byte{byte(size >> 30)}), size))
		check(f.Close())
	}
	f := must(os.Open(path))
	defer f.Close()
	must(io.Copy(io.Discard, f))
	return path
}

// withRig calls use with fresh servers.
func (b *bench) withRig(use func(*rig.Rig)) {
	dir := must(os.MkdirTemp(b.dir, "rig-"))
	defer os.RemoveAll(dir)
	r := must(rig.Start(b.ctx, b.bin, dir))
	defer r.Stop()
	use(r)
}

// withRestic calls use with a function that makes commands on a fresh local repository.
func (b *bench) withRestic(use func(restic func(args ...string) *exec.Cmd)) {
	dir := must(os.MkdirTemp(b.dir, "restic-"))
	defer os.RemoveAll(dir)
	restic := func(args ...string) *exec.Cmd {
		cmd := exec.CommandContext(b.ctx, "restic", append([]string{"--quiet", "--repo", dir + "/repo", "--cache-dir", dir + "/cache"}, args...)...)
		cmd.Env = append(os.Environ(), "RESTIC_PASSWORD=bench")
		return cmd
	}
	must(rig.Output(restic("init")))
	use(restic)
}

func (b *bench) resticVersion() string {
	return strings.Join(strings.Fields(string(must(rig.Output(exec.CommandContext(b.ctx, "restic", "version")))))[:2], " ")
}

// A run is what was measured of one command.
type run struct {
	rig.Result
	seconds float64
	// agentMemory and serverMemory are peaks of anonymous memory, in bytes.
	agentMemory, serverMemory float64
}

// settle keeps one command from paying for the writes of the one before.
func (b *bench) settle() { must(rig.Output(exec.CommandContext(b.ctx, "sync"))) }

func (b *bench) time(cmd *exec.Cmd) float64 {
	b.settle()
	start := time.Now()
	must(rig.Output(cmd))
	return time.Since(start).Seconds()
}

// agent times a whole command, from the start of its process to the exit.
func (b *bench) agent(r *rig.Rig, args ...string) (measured run) {
	var out strings.Builder
	cmd := r.Command(b.ctx, "tvm-agent", append([]string{"--json"}, args...)...)
	cmd.Stdout, cmd.Stderr = &out, os.Stderr
	b.settle()
	start, exited := time.Now(), make(chan error)
	check(cmd.Start())
	go func() { exited <- cmd.Wait() }()
	for {
		select {
		case err := <-exited:
			measured.seconds = time.Since(start).Seconds()
			check(err)
			check(json.Unmarshal([]byte(out.String()), &measured.Result))
			return measured
		case <-time.After(20 * time.Millisecond):
			measured.agentMemory = max(measured.agentMemory, anonymousMemory(cmd.Process.Pid))
			measured.serverMemory = max(measured.serverMemory, anonymousMemory(r.CSS.Pid()))
		}
	}
}

var rssAnon = regexp.MustCompile(`RssAnon:\s*(\d+) kB`)

func anonymousMemory(pid int) float64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid)) // the process may just have ended
	if match := rssAnon.FindSubmatch(status); match != nil {
		return must(strconv.ParseFloat(string(match[1]), 64)) * 1024
	}
	return 0
}

// diskUse returns the larger of a folder's apparent and allocated size.
func (b *bench) diskUse(dir string) float64 {
	var apparent float64
	check(filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			apparent += float64(info.Size())
		}
		return err
	}))
	allocated := strings.Fields(string(must(rig.Output(exec.CommandContext(b.ctx, "du", "-sB1", dir)))))[0]
	return max(apparent, must(strconv.ParseFloat(allocated, 64)))
}

// A series is one figure, measured several times.
type series []float64

func (s *series) add(v float64) { *s = append(*s, v) }

func (s series) median() float64 { return slices.Sorted(slices.Values(s))[len(s)/2] }

func seconds(s float64) string {
	if s < 1 {
		return fmt.Sprintf("%.0f ms", s*1000)
	}
	return fmt.Sprintf("%.2f s", s)
}

func (b *bench) row(work, ours, beside, result, goal string, met bool) {
	verdict := "yes"
	if goal == "" {
		verdict = ""
	} else if !met {
		verdict, b.missed = "**no**", b.missed+1
	}
	fmt.Printf("| %s | %s | %s | %s | %s | %s |\n", work, ours, beside, result, goal, verdict)
}

// goalOf is empty for zero, which means a figure without a goal.
func goalOf(format string, limit float64) string {
	if limit == 0 {
		return ""
	}
	return fmt.Sprintf(format, limit)
}

// ratio prints a time beside that of peer.
func (b *bench) ratio(work string, ours series, peer string, theirs series, goal float64) {
	r := ours.median() / theirs.median()
	b.row(work, seconds(ours.median()), peer+": "+seconds(theirs.median()), fmt.Sprintf("%.3f", r), goalOf("≤ %v", goal), r <= goal)
}

// bound prints a figure that must stay under a limit.
func (b *bench) bound(work string, value, limit float64, unit string) {
	b.row(work, fmt.Sprintf("%.1f %s", value, unit), "", "", goalOf("< %v "+strings.ReplaceAll(unit, "%", "%%"), limit), value < limit)
}
