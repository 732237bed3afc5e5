package rig

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"syscall"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/local"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// A Server is a process that can be stopped, and started again at the same address.
type Server struct {
	Program, Address string
	Flags            []string
	// Command is "serve" unless set, and Dir the program's folder.
	Command, Dir string

	rig     *Rig
	process *os.Process
	exited  chan error
}

// Daemon returns a command of the agent that runs until it is stopped, not yet started.
func (r *Rig) Daemon(dir, command string, flags ...string) *Server {
	return &Server{rig: r, Program: "tvm-agent", Address: "127.0.0.1:0", Command: command, Dir: dir, Flags: flags}
}

func (s *Server) dir() string { return cmp.Or(s.Dir, s.rig.DirOf(s.Program)) }

// Log returns what the server has logged since it was last started.
func (s *Server) Log() string {
	written, _ := os.ReadFile(s.dir() + s.Command + ".log")
	return string(written)
}

var (
	listening   = regexp.MustCompile(`msg=listening address=(\S+)\n`)
	servingHTTP = regexp.MustCompile(`msg="serving HTTP" address=(\S+)\n`)
)

// URL returns that of the HTTP port, or "" until it is open.
func (s *Server) URL() string {
	if match := servingHTTP.FindStringSubmatch(s.Log()); match != nil {
		return "http://" + match[1]
	}
	return ""
}

// Start returns once the server listens. Its log goes to a file beside its folder.
func (s *Server) Start(ctx context.Context) error {
	log, err := os.Create(s.dir() + s.Command + ".log")
	if err != nil {
		return err
	}
	defer log.Close()
	flag, ready := "--listen", servingHTTP
	switch s.Command {
	case "":
		ready = listening
	case "watch":
		flag = "--http-listen"
	}
	cmd := s.rig.Command(ctx, s.Program, append([]string{cmp.Or(s.Command, "serve"), "--dir", s.dir(), flag, s.Address}, s.Flags...)...)
	cmd.Stderr = log
	if err := cmd.Start(); err != nil {
		return err
	}
	exited := make(chan error, 1)
	go func() { exited <- cmd.Wait() }()
	s.process, s.exited = cmd.Process, exited
	for {
		if match := ready.FindStringSubmatch(s.Log()); match != nil {
			s.Address = match[1]
			return nil
		}
		select {
		case err := <-exited:
			s.process = nil
			return fmt.Errorf("%s did not start: %w: %s", s.Program, err, s.Log())
		case <-time.After(2 * time.Millisecond):
		}
	}
}

// Pid returns the id of the running process.
func (s *Server) Pid() int { return s.process.Pid }

// Stop lets the server drain, and returns how it exited.
func (s *Server) Stop() error { return s.signal(syscall.SIGTERM) }

// Kill ends the server at once, if it runs.
func (s *Server) Kill() { _ = s.signal(syscall.SIGKILL) }

func (s *Server) signal(sig os.Signal) error {
	process := s.process
	if s.process = nil; process == nil {
		return nil
	}
	return errors.Join(process.Signal(sig), <-s.exited)
}

// Flip flips a bit in a storage server's block of acme's file name at offset. It finds
// the place in a copy of the store, so the server can keep running.
func (s *Server) Flip(name string, offset uint64) error {
	scratch := s.dir() + ".copy"
	defer os.RemoveAll(scratch)
	if err := os.CopyFS(scratch, os.DirFS(s.dir())); err != nil {
		return err
	}
	st, err := store.Open(scratch, store.Options{ReadOnly: true})
	if err != nil {
		return err
	}
	defer st.Close()
	path, at, err := st.Volume(volume.ID{Tenant: "acme", Volume: "default"}).LocateFile(name, offset)
	if err != nil {
		return err
	}
	return local.FlipBit(s.dir()+path[len(scratch):], at+volume.BlockHeaderSize)
}
