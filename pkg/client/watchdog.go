package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	"github.com/holdfast-pdp/holdfast/internal/transport"
)

// grpcFraming is what gRPC puts before each message.
const grpcFraming = 5

// A watchdog follows the calls that one operation makes to one storage server. It
// cancels them when some are waiting and none has moved for the timeout. A fixed
// deadline would instead fail a long proof over a slow link.
type watchdog struct {
	peer    string
	timeout time.Duration
	*traffic

	mu      sync.Mutex
	waiting int
	timer   *time.Timer
}

// traffic counts the bytes of an operation's messages.
type traffic struct{ sent, received atomic.Uint64 }

type watchdogKey struct{}

func watch(ctx context.Context, peer string, timeout time.Duration, counts *traffic) (context.Context, context.CancelCauseFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	w := &watchdog{peer: peer, timeout: timeout, traffic: counts}
	w.timer = time.AfterFunc(timeout, func() { cancel(fmt.Errorf("%w from %s for %v", ErrUnreachable, peer, timeout)) })
	w.timer.Stop()
	return context.WithValue(ctx, watchdogKey{}, w), cancel
}

// wait runs a call that blocks on the server, and puts its error in words.
func wait(ctx context.Context, call func(*watchdog) error) error {
	w := ctx.Value(watchdogKey{}).(*watchdog)
	w.mu.Lock()
	if w.waiting++; w.waiting == 1 {
		w.timer.Reset(w.timeout)
	}
	w.mu.Unlock()

	err := call(w)

	w.mu.Lock()
	if w.waiting--; w.waiting == 0 {
		w.timer.Stop()
	} else {
		w.timer.Reset(w.timeout)
	}
	w.mu.Unlock()

	switch err = transport.Explain(w.peer, err); {
	case err == nil || errors.Is(err, io.EOF):
		return err
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		return errorf(ErrUnreachable, "no answer from %s: %w", w.peer, ctx.Err())
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case transport.CodeOf(err) == codes.DataLoss:
		return classified{err, ErrDamaged}
	}
	return err
}

func tally(total *atomic.Uint64, message any, err error) error {
	if err == nil {
		total.Add(uint64(proto.Size(message.(proto.Message))) + grpcFraming)
	}
	return err
}

func watchCall(ctx context.Context, method string, req, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
	return wait(ctx, func(w *watchdog) error {
		return tally(&w.received, reply, tally(&w.sent, req, invoke(ctx, method, req, reply, conn, options...)))
	})
}

func watchStream(ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, options ...grpc.CallOption) (grpc.ClientStream, error) {
	s := &watchedStream{ctx: ctx}
	return s, wait(ctx, func(*watchdog) (err error) {
		s.ClientStream, err = open(ctx, desc, conn, method, options...)
		return err
	})
}

type watchedStream struct {
	grpc.ClientStream
	ctx context.Context
}

func (s *watchedStream) SendMsg(m any) error {
	return wait(s.ctx, func(w *watchdog) error { return tally(&w.sent, m, s.ClientStream.SendMsg(m)) })
}

func (s *watchedStream) RecvMsg(m any) error {
	return wait(s.ctx, func(w *watchdog) error { return tally(&w.received, m, s.ClientStream.RecvMsg(m)) })
}
