package cluster

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

const (
	// electionWait is how long a call is repeated before etcd counts as down. With etcd's
	// default timing, one round of an election takes one to two seconds.
	electionWait = 10 * time.Second
	// attemptWait bounds one attempt: the client would otherwise wait for etcd to come back.
	attemptWait = 3 * time.Second
	// silenceWait is how long an attempt may go unanswered before another starts beside it.
	silenceWait = 500 * time.Millisecond
	retryPause  = 25 * time.Millisecond
)

// retry repeats call until etcd answers it, for as long as an election may take. Each attempt
// goes to the next member. call must be safe to run several times, and at the same time.
//
// A member that has passed a write on to a dead leader says nothing for many seconds, and
// neither does a member that hangs. So a silent attempt is not waited for. It is not cancelled
// either, since etcd may only be slow.
func retry[T any](ctx context.Context, r *Registry, call func(context.Context) (*T, error)) (*T, error) {
	// A member that knows it has no leader then refuses at once.
	ctx, cancel := context.WithTimeout(clientv3.WithRequireLeader(ctx), electionWait)
	defer cancel()
	type outcome struct {
		answer *T
		err    error
	}
	outcomes := make(chan outcome)
	attempt := func() {
		attemptCtx, cancel := context.WithTimeout(ctx, attemptWait)
		defer cancel()
		answer, err := call(attemptCtx)
		select {
		case outcomes <- outcome{answer, err}:
		case <-ctx.Done():
		}
	}

	next := time.NewTimer(0)
	defer next.Stop()
	var failure error
	for {
		select {
		case <-next.C:
			go attempt()
			next.Reset(silenceWait)
		case o := <-outcomes:
			switch {
			case o.err == nil || !mayPass(o.err):
				return o.answer, o.err
			case !errors.Is(o.err, context.DeadlineExceeded):
				failure = o.err
				next.Reset(retryPause)
			case r.Down(): // no member can be reached, so this is no election
				return nil, o.err
			}
		case <-ctx.Done():
			if failure == nil {
				failure = ctx.Err()
			}
			return nil, failure
		}
	}
}

// mayPass reports whether an error is of the kind that an election or a lost member causes.
func mayPass(err error) bool {
	if errors.Is(err, context.Canceled) {
		return false
	}
	code := status.Code(err)
	if refusal, ok := errors.AsType[rpctypes.EtcdError](err); ok {
		code = refusal.Code()
	}
	// etcd has no code of its own for "raft proposal dropped". gRPC says Internal of a stream that is reset.
	return code == codes.Unavailable || code == codes.DeadlineExceeded || code == codes.Unknown || code == codes.Internal
}

// ErrChanged means that a record is no longer what was read.
var ErrChanged = errors.New("the record in etcd has changed meanwhile")

// change applies ops, once, if all conditions hold. The first of ops must change its key only
// when the whole change is applied. After an error other than ErrChanged it may still have been.
func (r *Registry) change(ctx context.Context, conditions []clientv3.Cmp, ops ...clientv3.Op) error {
	key := ops[0].KeyBytes()
	isSwap := slices.ContainsFunc(conditions, func(c clientv3.Cmp) bool { return bytes.Equal(c.KeyBytes(), key) })
	if isSwap || len(ops[0].RangeBytes()) > 0 {
		_, err := r.swap(ctx, conditions, ops)
		return err
	}
	// Any other write is made a compare-and-swap too. Otherwise an attempt that was held up
	// on its way could be applied a second time, over a later write.
	resp, err := retry(ctx, r, func(ctx context.Context) (*clientv3.GetResponse, error) {
		return r.client.Get(ctx, string(key), clientv3.WithKeysOnly())
	})
	if err != nil {
		return r.explain(err)
	}
	revision := modRevision(resp.Kvs)
	for {
		found, err := r.swap(ctx, append(slices.Clip(conditions), unchanged(string(key), revision)), ops)
		if !errors.Is(err, ErrChanged) || found == revision {
			return err
		}
		revision = found
	}
}

// swap is a transaction that can be repeated. With ErrChanged it returns the revision that the
// key of the first op has now.
func (r *Registry) swap(ctx context.Context, conditions []clientv3.Cmp, ops []clientv3.Op) (found int64, _ error) {
	first := ops[0]
	readBack := clientv3.OpGet(string(first.KeyBytes()), clientv3.WithRange(string(first.RangeBytes())), clientv3.WithLimit(1))
	var attempts atomic.Int32
	resp, err := retry(ctx, r, func(ctx context.Context) (*clientv3.TxnResponse, error) {
		attempts.Add(1)
		return r.client.Txn(ctx).If(conditions...).Then(ops...).Else(readBack).Commit()
	})
	if err != nil {
		return 0, r.explain(err)
	}
	if resp.Succeeded {
		return 0, nil
	}
	var now []*mvccpb.KeyValue
	for _, answer := range resp.Responses {
		now = answer.GetResponseRange().GetKvs()
	}
	// The change that the conditions have met may be our own, from an attempt whose answer was lost.
	if attempts.Load() > 1 && isResultOf(first, now) {
		return 0, nil
	}
	return modRevision(now), ErrChanged
}

// isResultOf reports whether the records are what a put or a delete leaves.
func isResultOf(op clientv3.Op, records []*mvccpb.KeyValue) bool {
	if op.IsDelete() {
		return len(records) == 0
	}
	return len(records) == 1 && bytes.Equal(records[0].Value, op.ValueBytes())
}

func modRevision(records []*mvccpb.KeyValue) int64 {
	if len(records) == 0 {
		return 0
	}
	return records[0].ModRevision
}
