// Package rig runs the built programs as separate processes on loopback, for the
// tests and benchmarks that need the real thing.
package rig

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/report"
)

// A Rig is a KMC, a storage server, and the folder of an enrolled tenant "acme".
type Rig struct {
	Bin, Dir string
	KMC, CSS *Server
}

// Start starts both servers in dir, with the programs in bin, and enrols the tenant.
func Start(ctx context.Context, bin, dir string, cssFlags ...string) (_ *Rig, err error) {
	r := newRig(bin, dir)
	defer func() {
		if err != nil {
			r.Stop()
		}
	}()
	if err := r.startKMC(ctx); err != nil {
		return nil, err
	}
	token, err := r.Token(ctx, "server", "store-1")
	if err != nil {
		return nil, err
	}
	r.CSS.Flags = append([]string{"--kmc", r.KMC.Address, "--token", token}, cssFlags...)
	if err := r.CSS.Start(ctx); err != nil {
		return nil, err
	}
	return r, r.Enroll(ctx, r.DirOf("tvm-agent"), "tenant", "acme")
}

func newRig(bin, dir string) *Rig {
	r := &Rig{Bin: bin, Dir: dir}
	r.KMC = &Server{rig: r, Program: "kmc", Address: AnyPort}
	r.CSS = &Server{rig: r, Program: "css", Address: AnyPort}
	return r
}

func (r *Rig) startKMC(ctx context.Context) error {
	if _, err := Output(r.Command(ctx, "kmc", "init")); err != nil {
		return err
	}
	return r.KMC.Start(ctx)
}

// Stop kills the servers.
func (r *Rig) Stop() {
	r.CSS.Kill()
	r.KMC.Kill()
}

// DirOf returns a program's folder.
func (r *Rig) DirOf(program string) string { return filepath.Join(r.Dir, program) }

// Command returns a command of a program, on its folder unless args give another.
func (r *Rig) Command(ctx context.Context, program string, args ...string) *exec.Cmd {
	return exec.CommandContext(ctx, filepath.Join(r.Bin, program), append([]string{"--dir", r.DirOf(program)}, args...)...)
}

// Token returns a new token.
func (r *Rig) Token(ctx context.Context, role, name string) (string, error) {
	out, err := Output(r.Command(ctx, "kmc", "token", "--role", role, "--name", name))
	return strings.TrimSpace(string(out)), err
}

// Enroll enrols an agent in dir.
func (r *Rig) Enroll(ctx context.Context, dir, role, name string) error {
	token, err := r.Token(ctx, role, name)
	if err == nil {
		_, err = Output(r.Command(ctx, "tvm-agent", "--dir", dir, "enroll", "--kmc", r.KMC.Address, "--css", r.CSS.Address, "--token", token))
	}
	return err
}

// Output runs cmd. An error has what the command wrote to standard error.
func Output(cmd *exec.Cmd) ([]byte, error) {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s: %w: %s", cmd, err, stderr.Bytes())
	}
	return out, err
}

// A Result has the fields of the agent's JSON that callers look at.
type Result struct {
	Verdict       string         `json:"verdict"`
	Version       uint64         `json:"version"`
	BytesSent     uint64         `json:"bytes_sent"`
	ProofBytes    uint64         `json:"proof_bytes"`
	BlocksChecked uint64         `json:"blocks_checked"`
	Synced        int            `json:"nodes_synced"`
	Damaged       []cli.Damage   `json:"damaged"`
	Cluster       report.Cluster `json:"cluster"`
}

// Agent runs the agent with --json.
func (r *Rig) Agent(ctx context.Context, args ...string) (result Result, _ error) {
	out, err := Output(r.Command(ctx, "tvm-agent", append([]string{"--json"}, args...)...))
	if len(out) > 0 {
		err = errors.Join(err, json.Unmarshal(out, &result))
	}
	return result, err
}
