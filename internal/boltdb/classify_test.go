package boltdb

import (
	"errors"
	"syscall"
	"testing"
)

func TestOnlyAFileThatExistsCanBeCorrupt(t *testing.T) {
	if old, made := classify(syscall.EIO, false), classify(syscall.EIO, true); !errors.Is(old, ErrCorrupt) || errors.Is(made, ErrCorrupt) {
		t.Fatalf("a failing disk gives %v for an old file, and %v for a new one", old, made)
	}
}
