package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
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
	// force makes a version even without edits.
	force bool
	// clockJumped says that the retention was applied at the time of the version before.
	clockJumped bool
}

func (s *session) newDraft(params volume.Params, change volume.Change) *draft {
	d := &draft{session: s}
	if s.head != nil {
		d.head = s.head.Next(s.client.now(), change)
	} else {
		d.head = volume.Head{ID: s.id, Version: 1, Time: s.client.now(), Params: params, Change: change}
	}
	d.head.KeyEpoch = s.epoch()
	if s.recovery != nil {
		s.recovery.shape(d)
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

// apply runs an edit. Where damage is known, it first mends the Huffman tree, which
// could otherwise never be edited again.
func (d *draft) apply(edit func(*draft) error) error {
	if d.session.state.Damaged {
		if err := d.MendSmall(); err != nil {
			return err
		}
	}
	return edit(d)
}

// commit makes the version that edit describes, and returns its number of edits.
// With none, it makes no version. If another writer commits first, edit runs again
// on top of that one's. params apply only if the volume is new.
func (s *session) commit(params volume.Params, change volume.Change, edit func(*draft) error) (edits uint64, _ error) {
	if s.shards.Spread() {
		recallLate(s)
	}
	for attempt := 1; ; attempt++ {
		d := s.newDraft(params, change)
		if d.head.Params != params {
			return 0, errors.New("another agent has just made the volume, with other settings; run the command again")
		}
		if err := d.apply(edit); err != nil {
			return 0, err
		}
		if d.Edits() == 0 && !d.force {
			return 0, s.upload.finish() // what was sent may have healed something
		}
		if err := d.flush(); err != nil {
			return 0, err
		}
		if err := d.expire(); err != nil {
			return 0, err
		}
		head, err := d.head.Sign(s.secret(d.head.KeyEpoch))
		if err == nil {
			err = s.send(head)
		}
		if transport.CodeOf(err) != codes.Aborted || errors.Is(err, ErrRollback) {
			return d.Edits(), err
		}
		if err := s.rebase(head, attempt); err != nil {
			return 0, err
		}
	}
}

func (s *session) rebase(refused *volume.SignedHead, attempt int) error {
	if attempt == maxRebases {
		return fmt.Errorf("other writers got in first %d times; try again when the volume is less busy", attempt)
	}
	select { // writers that collided must not do so again
	case <-s.ctx.Done():
	case <-time.After(rand.N(time.Duration(min(attempt, 20)) * 20 * time.Millisecond)): //nolint:gosec // only jitter
	}
	recovering := s.recovery != nil
	s.byNumber = false // a write needs the latest version, even that of a repair of a named one
	err := s.refresh(refused.Version)
	if recovering && errors.Is(err, ErrRollback) { // which is the one that was to be ended
		return errorf(ErrUnreachable, "%s has refused version %d, because it has changed since the recovery began; run the command again", s.peer(), refused.Version)
	}
	if err != nil {
		return err
	}
	switch {
	case versionOf(s.head) < refused.Version:
		if err := s.checkEtcdAhead(nil); err != nil {
			return err
		}
		if err := s.strayVersion(); err != nil {
			return err
		}
		return fmt.Errorf("%s refuses version %d, but shows no other", s.peer(), refused.Version)
	case s.history.has(refused): // the edit must not be made twice
		return errorf(ErrUnreachable, "%s has refused version %d and yet stored it; audit it before you rely on it", s.peer(), refused.Version)
	}
	return nil
}

// send writes a head down, has the servers commit it, pins it and publishes it.
func (s *session) send(head *volume.SignedHead) error {
	// etcd must not decide on a head until enough nodes are known to have all that it reaches.
	var ready []string
	if s.shards.Spread() {
		ready = make([]string, len(s.servers))
		err := s.each(s.shards.ToWrite(), func(l *server) error {
			_, err := s.propose(l, &pb.CommitRequest{Head: head.Bytes, Trial: true})
			if err == nil {
				ready[l.piece] = l.Name
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	if err := s.updateState(func(st *state) error { st.Sent = head.Bytes; return nil }); err != nil {
		return err
	}
	s.state.Sent = nil
	p, err := s.collectReceipts(head, ready)
	switch {
	case errors.Is(err, ErrUnreachable):
		return fmt.Errorf("%w; the next command will tell whether version %d was stored", err, head.Version)
	case errors.Is(err, ErrDamaged): // which leaves that open too
		return err
	case err != nil:
		s.note(func(st *state) {
			if bytes.Equal(st.Sent, head.Bytes) {
				st.Sent = nil
			}
		})
		return err
	}
	if s.recovery != nil {
		return s.endRecovery(p)
	}
	s.history, s.head = append(s.history, p), head
	if err := s.advancePin(); err != nil {
		return fmt.Errorf("version %d is stored, but could not be pinned: %w", head.Version, err)
	}
	return s.publish(s.history)
}

// collectReceipts returns one of them.
func (s *session) collectReceipts(head *volume.SignedHead, ready []string) (page, error) {
	receipts := make([]page, len(s.servers))
	err := s.each(s.shards.ToWrite(), func(l *server) error {
		receipt, err := s.propose(l, &pb.CommitRequest{Head: head.Bytes, Ready: ready})
		if err != nil {
			return err
		}
		p := page{[]*volume.SignedHead{head}, receipt}
		if err := s.acceptReceipt(l, &p); err != nil {
			return errorf(ErrDamaged, "%v sent a false receipt: %w", l.Party, err)
		}
		receipts[l.piece], l.latest = p, p
		return nil
	})
	if err != nil {
		return page{}, err
	}
	receipts = slices.DeleteFunc(receipts, func(p page) bool { return p.receipt == nil })
	s.synced = len(receipts)
	return receipts[0], nil
}

func (s *session) propose(l *server, req *pb.CommitRequest) (*pb.Endorsement, error) {
	if s.recovery != nil && len(s.recovery.missing) > 0 {
		return s.proposeRecovery(l, req)
	}
	resp, err := l.css.Commit(l.ctx, req)
	return resp.GetReceipt(), err
}

// settleSent forgets the head that was sent once its fate is known, and tells
// of one that an earlier operation left there.
func (s *session) settleSent(st *state, h history) {
	sent, err := volume.ParseHead(st.Sent)
	if err != nil {
		st.Sent = nil
		return
	}
	stored := h.at(sent.Version)
	if stored != nil && stored.Hash == sent.Hash && bytes.Equal(st.Sent, s.state.Sent) {
		s.client.options.Warn(fmt.Errorf("an earlier command saw no receipt for version %d, but the server did store it", sent.Version))
	}
	if sent.Version <= h.latest().Version { // otherwise it may yet arrive
		st.Sent = nil
	}
}
