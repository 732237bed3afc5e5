package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// RecoverOptions say how to go on after a rollback. The zero value gives nothing up: it ends
// a rollback that has lost no version, and only reports any other.
type RecoverOptions struct {
	// Source, if set, is stored under Name as by Put, on top of what the server offers.
	// Only the blocks that the server lacks are sent.
	Source, Name string
	Put          PutOptions
	// Adopt accepts that what the lost versions changed is lost, as far as Source does
	// not cover it.
	Adopt bool
	// DryRun reports what the other options would do, and commits nothing.
	DryRun bool
}

// A RecoverResult describes a rollback, and what was done about it.
type RecoverResult struct {
	// Snapshot is the new version, once there is one.
	Snapshot
	// RolledBack is false if there was nothing to recover from.
	RolledBack bool
	// Offered is the server's latest version. Its number is zero if it has none.
	Offered Version
	// Lost are the versions that the server acknowledged and does not have.
	Lost []Version
	// Replaced are versions that the server has acknowledged since, under the numbers of the lost
	// ones or after them. A recovery keeps only the files of the last.
	Replaced []Version
	// MoreMayBeLost says that versions were acknowledged which can't be listed, because their heads
	// or their key are lost too.
	MoreMayBeLost bool
	Put           *PutResult
	// WouldCommit is the number of the version that a dry run has left unmade. It is zero if
	// the recovery would have been refused.
	WouldCommit uint64
}

// Recover ends a rollback with a new version, which follows the last acknowledged one,
// has the files that the server offers and Source, and gives up the versions between.
// Other agents accept it as they would any version. It needs the KMC.
//
// It refuses, with the result and an error that wraps ErrRollback, unless Adopt is set
// or Source covers every name that the lost versions changed and none is replaced. If only a cluster's etcd was
// rolled back, nothing is lost, and it needs neither. After a dry run the rollback is still
// there, so that too ends with the result and such an error.
func (v *Volume) Recover(ctx context.Context, options RecoverOptions) (*RecoverResult, error) {
	var p *put
	var err error
	if options.Source != "" {
		if p, err = newPathPut(options.Source, options.Name, options.Put); err != nil {
			return nil, err
		}
	}
	var result RecoverResult
	err = v.withHold(ctx, func(s *session) (err error) {
		err = s.refresh(0)
		if err == nil && s.head == nil {
			err = s.checkNeverStored()
		}
		if err == nil {
			err = s.strayVersion()
		}
		if !errors.Is(err, ErrRollback) && !errors.Is(err, errForgotten) && !errors.Is(err, errUnverifiedHead) {
			result.Snapshot = s.snapshot()
			return err
		}
		err = result.carryOut(s, p, options)
		if advice := s.recovery.advise(s, err); advice != "" {
			return fmt.Errorf("%w; %s", err, advice)
		}
		return err
	})
	if err != nil && !result.RolledBack {
		return nil, err
	}
	return &result, err
}

// carryOut describes the rollback that a session has met, and ends it if it may. p may be nil.
func (r *RecoverResult) carryOut(s *session, p *put, options RecoverOptions) error {
	lost, err := s.beginRecovery()
	if err != nil {
		return err
	}
	r.describe(s.recovery, lost)
	// Consent comes first, because the operator's steps that the other checks name can't be undone.
	if err := s.checkConsent(lost, p, options); err != nil {
		return err
	}
	if err := s.checkEtcdAhead(s.recovery.missing); err != nil {
		return err
	}
	if err := s.recovery.offers.checkLost(lost); err != nil {
		return err
	}
	if options.DryRun {
		r.WouldCommit = versionOf(s.head) + 1
		return errorf(ErrRollback, "%w: nothing was changed, because this is a dry run", ErrRollback)
	}
	if len(s.servers) == 0 { // the cluster has forgotten the volume
		if err := s.place(s.shards); err != nil {
			return err
		}
		if _, err := s.fetchHistory(0); err != nil {
			return err
		}
	}
	if p != nil {
		r.Put, err = p.outcome(p.carryOut(s))
	} else {
		_, err = s.commit(s.recovery.params, volume.Change{}, func(*draft) error { return nil })
	}
	if err == nil || r.Put != nil {
		r.Snapshot = s.snapshot()
	}
	return err
}

func (r *RecoverResult) describe(planned *recovery, lost []*volume.SignedHead) {
	r.RolledBack = true
	r.MoreMayBeLost = planned.forgotten
	if planned.offered != nil {
		r.Offered = describeVersion(planned.offered, true)
	}
	for _, head := range lost {
		r.Lost = append(r.Lost, describeVersion(head, false))
	}
	for _, head := range planned.replaced {
		r.Replaced = append(r.Replaced, describeVersion(head, false))
	}
}

func (s *session) proposeRecovery(l *server, last *pb.CommitRequest) (*pb.Endorsement, error) {
	stream, err := l.css.Recover(l.ctx)
	if err != nil {
		return nil, err
	}
	req := &pb.RecoverRequest{Volume: s.ref, Trial: last.GetTrial(), Ready: last.GetReady()}
	if len(l.latest.heads) > 0 {
		req.Replaces = l.latest.last().Hash[:]
	}
	var chain [][]byte
	for _, head := range s.recovery.headsFor(l, s.history) {
		chain = append(chain, head.Bytes)
	}
	for req.Heads = range slices.Chunk(append(chain, last.GetHead()), volume.MaxChain) {
		if err := stream.Send(req); errors.Is(err, io.EOF) { // the reason is in the response
			break
		} else if err != nil {
			return nil, err
		}
		req = new(pb.RecoverRequest)
	}
	resp, err := stream.CloseAndRecv()
	return resp.GetReceipt(), err
}

// endRecovery pins the new head in place of any other, and brings the KMC up to date.
func (s *session) endRecovery(p page) error {
	// The new head may be on another history than the old pin, and publishPin needs its ancestors.
	logged := s.loggedHeads()
	chain := slices.Concat(s.history.after(nil), s.recovery.missing, p.heads)
	unlogged := slices.DeleteFunc(chain, func(head *volume.SignedHead) bool { return logged[head.Hash] != nil })
	err := s.updateState(func(st *state) error {
		s.logHeads(unlogged)
		st.Pin, st.Receipt, st.Sent = p.last().Bytes, p.receipt, nil
		st.dropWitnessed(&s.state)
		if s.state.Conflict { // the new head follows the KMC's
			st.Conflict = false
		}
		st.Recoveries++
		st.afterRecovery()
		return nil
	})
	if err != nil {
		return err
	}
	return s.refresh(0)
}
