package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// A Version is one state of a volume, as its signed head describes it.
type Version struct {
	Number uint64
	// Time is by the clock of the agent that made it.
	Time time.Time
	// Change is "put", "rm", "edit" or "recover", or else one that changes no file:
	// "retention", "expire", "swap", "rebuild" or "rotate".
	Change string
	// Name is a name that all changed files lie under. Empty means the whole volume.
	Name           string
	Entries, Bytes uint64
	// Kept says that the version can be read, and that the server must hold it.
	Kept bool
}

func describeVersion(head *volume.SignedHead, kept bool) Version {
	return Version{head.Version, head.Time, head.Change.Op.String(), head.Change.Subject, head.Catalog.Items, head.Catalog.Bytes, kept}
}

// LogOptions adjust a log.
type LogOptions struct {
	// All includes the versions that are no longer kept.
	All bool
}

// A Log is the history of a volume.
type Log struct {
	Snapshot
	Retention Retention
	// Versions ascend.
	Versions []Version
}

// Log returns the versions of the volume, checked to be one chain up to the latest.
func (v *Volume) Log(ctx context.Context, options LogOptions) (*Log, error) {
	var log Log
	err := v.look(ctx, func(s *session) error {
		if log.Snapshot = s.snapshot(); s.head == nil {
			return s.checkAbsence()
		}
		kept, first := s.head.Kept, s.head.Kept.Expired+1
		if log.Retention = (Retention{kept.Retention.States, kept.Retention.Age}); options.All {
			first = 1
		}
		if err := s.reachBack(first); err != nil {
			return err
		}
		for _, head := range s.history.after(nil) {
			if options.All || kept.Has(head.Version) {
				log.Versions = append(log.Versions, describeVersion(head, kept.Has(head.Version)))
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return &log, nil
}

// A Retention says which versions a volume keeps: those that either rule keeps, and
// always the latest. The zero Retention keeps all. Versions that change no file don't
// count, and are kept with the one before them.
type Retention struct {
	// Versions keeps that many of the latest.
	Versions uint64
	// Age keeps those that were the latest at any time within it. It is rounded up to seconds.
	// It lets a version go only if the agent's clock and the KMC's agree.
	Age time.Duration
}

// An ExpireResult says which versions a volume has let go.
type ExpireResult struct {
	Snapshot
	// Expired is the latest version that is no longer kept, with all before it.
	Expired uint64
}

// SetRetention gives the volume a retention, which it and every later version apply.
// Versions that it lets go can't be read again.
func (v *Volume) SetRetention(ctx context.Context, r Retention) (*ExpireResult, error) {
	rule := volume.Retention{States: r.Versions, Age: (r.Age + time.Second - 1).Truncate(time.Second)}
	if r.Age < 0 || rule.Age < 0 {
		return nil, errorf(ErrInvalid, "a retention can't be %v", r.Age)
	}
	var result ExpireResult
	err := v.run(ctx, 0, func(s *session) (err error) {
		result, err = s.expire(volume.OpRetain, func(volume.Retention) volume.Retention { return rule })
		return err
	})
	if err != nil {
		return nil, err
	}
	return &result, nil
}

// expire makes a version if the retention, or what it keeps, changes.
func (s *session) expire(op volume.Op, rule func(old volume.Retention) volume.Retention) (ExpireResult, error) {
	head, err := s.at(0)
	if err != nil {
		return ExpireResult{}, err
	}
	_, err = s.commit(head.Params, volume.Change{Op: op}, func(d *draft) error {
		before, kept := d.head.Kept, &d.head.Kept
		kept.Retention = rule(before.Retention)
		err := d.expire()
		// After a jump of the clock, this version is what confirms the time for the next.
		d.force = kept.Retention != before.Retention || kept.Expired != before.Expired || d.clockJumped
		if d.clockJumped {
			s.client.options.Warn(errClockJumped)
		}
		return err
	})
	if err != nil {
		return ExpireResult{}, err
	}
	return ExpireResult{s.snapshot(), s.head.Kept.Expired}, nil
}

// A CollectResult says what a collection deleted, by the server's own account.
type CollectResult struct {
	ExpireResult
	TreeNodes, Blocks, Bytes uint64
}

// Collect lets go of the versions that the retention no longer keeps, and has the server
// delete all that no kept version needs and give the space back. That includes what an
// interrupted put has left, but nothing that a running operation uses.
func (v *Volume) Collect(ctx context.Context) (*CollectResult, error) {
	if err := v.client.mustBeTenant(); err != nil {
		return nil, err
	}
	s, err := v.newSession(ctx) // with no hold, which would keep what is to go
	if err != nil {
		return nil, err
	}
	defer s.close()
	var result CollectResult
	if err = s.refresh(0); err == nil && s.head != nil {
		result.ExpireResult, err = s.expire(volume.OpExpire, func(old volume.Retention) volume.Retention { return old })
	}
	if err != nil {
		return nil, err
	}
	result.Snapshot = s.snapshot()
	deleted := make([]*pb.CollectResponse, len(s.servers))
	err = s.each(1, func(l *server) (err error) {
		deleted[l.piece], err = s.collectOn(l)
		return err
	})
	if err != nil {
		return nil, err
	}
	for _, d := range deleted {
		result.TreeNodes, result.Blocks, result.Bytes = result.TreeNodes+d.GetNodes(), result.Blocks+d.GetBlocks(), result.Bytes+d.GetBytes()
	}
	s.warnOfAbsences()
	return &result, nil
}

// maxCollection is how long a server's word that it is still at work is believed.
const maxCollection = 24 * time.Hour

func (s *session) collectOn(l *server) (*pb.CollectResponse, error) {
	ctx, cancel := context.WithTimeoutCause(l.ctx, maxCollection, errors.New("it has been collecting for a day"))
	defer cancel()
	stream, err := l.css.Collect(ctx, &pb.CollectRequest{Volume: s.ref})
	for err == nil {
		var resp *pb.CollectResponse
		if resp, err = stream.Recv(); resp.GetDone() {
			return resp, nil
		}
	}
	if errors.Is(err, io.EOF) {
		err = fmt.Errorf("%v did not finish the collection", l.Party)
	}
	return nil, err
}
