package s3

import (
	"context"
	"errors"
	"io"
	"net/http"
	"syscall"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/holdfast-pdp/holdfast/internal/s3/unreadable"
)

const (
	// minWindow keeps a short RetryFor from turning a hiccup into damage.
	minWindow = 5 * time.Second
	// A store that finds rot fails at once. One that takes longer has been waiting for a
	// machine: SeaweedFS answers 500 after 2.5 s for the objects of a volume server that is down.
	promptFailure = 2 * time.Second
)

// Policy returns the settings for reads that keep failing.
func (b *Bucket) Policy() unreadable.Policy {
	return unreadable.Policy{
		Retry:  b.config.RetryFor > 0,
		Window: max(b.config.RetryFor, minWindow),
		Accept: b.config.AcceptUnreadable,
	}
}

// A symptomError is a failure that rot in the store's own files could have caused.
type symptomError struct{ cause, symptom error }

func (e symptomError) Error() string   { return e.cause.Error() }
func (e symptomError) Unwrap() []error { return []error{e.cause, e.symptom} }

// markRefusal marks the failure of a request that was sent at start, if it is a symptom.
func (b *Bucket) markRefusal(err error, start time.Time) error {
	if time.Since(start) > promptFailure && !b.config.AcceptUnreadable {
		return err
	}
	if isHangUp(err) || isUnexplained(minio.ToErrorResponse(err)) {
		return symptomError{err, unreadable.ErrRefused}
	}
	return err
}

// markCut marks the failure to read a body, if it is a symptom. A body that stalls is none.
func markCut(ctx context.Context, err error) error {
	if ctx.Err() == nil && isHangUp(err) {
		return symptomError{err, unreadable.ErrCut}
	}
	return err
}

func isHangUp(err error) bool {
	return errors.Is(err, errHangUp) || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, syscall.ECONNRESET)
}

// isUnexplained reports a server error that does not name load or a start as its reason.
func isUnexplained(refusal minio.ErrorResponse) bool {
	switch refusal.Code {
	case "SlowDown", "SlowDownWrite", "Throttling", "RequestLimitExceeded", "TooManyRequests", "RequestTimeout", "XMinioServerNotInitialized":
		return false
	}
	return refusal.StatusCode >= http.StatusInternalServerError && refusal.StatusCode != http.StatusGatewayTimeout && !isFull(refusal)
}
