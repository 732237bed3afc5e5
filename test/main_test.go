//go:build unix

// Package test runs the built programs as separate processes.
package test

import (
	"fmt"
	"os"
	"os/exec"
	"testing"
)

// bin is the folder of the programs, built as 'make build' does.
var bin string

func TestMain(m *testing.M) { os.Exit(buildAndRun(m)) }

func buildAndRun(m *testing.M) int {
	var err error
	if bin, err = os.MkdirTemp("", "holdfast-bin-"); err == nil {
		defer os.RemoveAll(bin)
		build := exec.Command("go", "build", "-trimpath", "-o", bin, "../cmd/...") //nolint:noctx // there is no test yet to take one from
		build.Env, build.Stderr = append(os.Environ(), "CGO_ENABLED=0"), os.Stderr
		err = build.Run()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "building the programs:", err)
		return 1
	}
	return m.Run()
}
