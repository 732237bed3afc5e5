package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"google.golang.org/grpc/codes"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

const (
	maxRebases = 100
	// editsPerFlush bounds the tree nodes that a large change holds in memory.
	editsPerFlush = 50_000
)

// A draft is the next version while it is being made.
type draft struct {
	*volume.Index
	head    volume.Head
	session *session
	flushed uint64
}

func (s *session) newDraft(params volume.Params) *draft {
	d := &draft{session: s}
	if s.head != nil {
		d.head = s.head.Next(time.Now())
	} else {
		d.head = volume.Head{ID: s.id, Version: 1, Time: time.Now(), KeyEpoch: s.client.settings.KeyEpoch, Params: params}
	}
	d.Index = volume.OpenIndex(s.nodes, &d.head)
	return d
}

// flush uploads the new nodes, and waits until the server has synced everything.
func (d *draft) flush() error {
	if err := d.Flush(&d.head, d.session.upload.node); err != nil {
		return err
	}
	d.flushed = d.Edits()
	return d.session.upload.finish()
}

// pace is called between the edits of a long change.
func (d *draft) pace() error {
	if d.Edits()-d.flushed < editsPerFlush {
		return context.Cause(d.session.ctx)
	}
	return d.flush()
}

// commit makes the version that edit describes, and returns its number of edits.
// With none, it makes no version. If another writer commits first, edit runs again
// on top of that one's. params apply only if the volume is new.
func (s *session) commit(params volume.Params, edit func(*draft) error) (edits uint64, _ error) {
	for attempt := 1; ; attempt++ {
		d := s.newDraft(params)
		if d.head.Params != params {
			return 0, errors.New("another agent has just made the volume, with other settings; run the command again")
		}
		if err := edit(d); err != nil {
			return 0, err
		}
		if d.Edits() == 0 {
			return 0, s.upload.finish() // what was sent may have healed something
		}
		if err := d.flush(); err != nil {
			return 0, err
		}
		err := s.send(d.head)
		if transport.CodeOf(err) != codes.Aborted || errors.Is(err, ErrRollback) {
			return d.Edits(), err
		}
		if err := s.rebase(attempt); err != nil {
			return 0, err
		}
	}
}

func (s *session) rebase(attempt int) error {
	if attempt == maxRebases {
		return fmt.Errorf("other writers got in first %d times; try again when the volume is less busy", attempt)
	}
	before := s.snapshot().Version
	select { // writers that collided must not do so again
	case <-s.ctx.Done():
	case <-time.After(rand.N(time.Duration(min(attempt, 20)) * 20 * time.Millisecond)): //nolint:gosec // only jitter
	}
	if err := s.refresh(0); err != nil {
		return err
	}
	if s.snapshot().Version == before {
		return fmt.Errorf("%v refuses version %d, but shows no other", s.client.server(), before+1)
	}
	return nil
}

// send signs a head, journals it, has the server commit it, pins it and lodges it.
func (s *session) send(next volume.Head) error {
	head, err := next.Sign(s.client.key)
	if err != nil {
		return err
	}
	if err := s.updateState(func(st *state) error { st.Sent = head.Bytes; return nil }); err != nil {
		return err
	}
	s.state.Sent = nil
	resp, err := s.client.css.Commit(s.ctx, &pb.CommitRequest{Head: head.Bytes})
	if errors.Is(err, ErrUnreachable) {
		return fmt.Errorf("%w; the next command will tell whether version %d was stored", err, head.Version)
	} else if err != nil {
		s.note(func(st *state) {
			if bytes.Equal(st.Sent, head.Bytes) {
				st.Sent = nil
			}
		})
		return err
	}
	p := page{[]*volume.SignedHead{head}, resp.GetReceipt()}
	if err := s.checkReceipt(p); err != nil {
		return errorf(ErrDamaged, "%v sent a false receipt: %w", s.client.server(), err)
	}
	previous := s.head
	s.history, s.head = append(s.history, p), head
	if err := s.advancePin(); err != nil {
		return fmt.Errorf("version %d is stored, but could not be pinned: %w", head.Version, err)
	}
	return s.lodge(previous)
}

// settleJournal clears the journal once the fate of its head is known, and tells
// of one that an earlier operation left there.
func (s *session) settleJournal(st *state) {
	sent, err := volume.ParseHead(st.Sent)
	if err != nil {
		st.Sent = nil
		return
	}
	stored := s.history.at(sent.Version)
	if stored != nil && stored.Hash == sent.Hash && bytes.Equal(st.Sent, s.state.Sent) {
		s.client.options.Warn(fmt.Errorf("an earlier command saw no receipt for version %d, but the server did store it", sent.Version))
	}
	if sent.Version <= s.head.Version { // otherwise it may yet arrive
		st.Sent = nil
	}
}
