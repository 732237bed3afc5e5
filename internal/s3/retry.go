package s3

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"regexp"
	"syscall"
	"time"

	"github.com/minio/minio-go/v7"
)

const (
	firstPause = 50 * time.Millisecond
	maxPause   = 2 * time.Second
	// An attempt gets attemptWait, and the time that its bytes take at slowestRate.
	attemptWait = 10 * time.Second
	slowestRate = 128 << 10
)

var errNotS3 = errors.New("the answer is not that of an S3 store; check the endpoint, and any proxy before it")

// minio-go pauses after its last attempt too, which would add up over the blocks of a rotten pack.
func init() { minio.DefaultRetryUnit = 0 }

// retry runs a request that moves size bytes. minio-go's own retries are off, because
// they end with the headers, and a body can break or stall too.
func (b *Bucket) retry(ctx context.Context, verb, name string, size int, attempt func(context.Context) error) error {
	return b.retryIf(ctx, mayPass, verb, name, size, attempt)
}

// retryIf is retry for the failures that again chooses.
func (b *Bucket) retryIf(ctx context.Context, again func(error) bool, verb, name string, size int, attempt func(context.Context) error) error {
	start := time.Now()
	for pause := firstPause; ; pause = min(2*pause, maxPause) {
		limited, cancel := context.WithTimeout(ctx, b.attemptWait+time.Duration(size/slowestRate)*time.Second)
		err := attempt(limited)
		if cancel(); err == nil {
			return nil
		}
		wait := pause/2 + rand.N(pause/2) //nolint:gosec // only spreads the retries
		if ctx.Err() == nil && (!again(err) || time.Since(start)+wait > b.config.RetryFor) {
			return fmt.Errorf("%s %s/%s at %s: %w", verb, b, name, b.config.Endpoint, explain(err))
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(wait):
		}
	}
}

// mayPass reports whether the same request could work a moment later.
func mayPass(err error) bool {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, otherHost := errors.AsType[otherHostError](err)
	refusal, refused := errors.AsType[minio.ErrorResponse](err)
	if !refused {
		return !untrusted && !otherHost && !errors.Is(err, http.ErrSchemeMismatch)
	}
	switch refusal.Code {
	case "RequestTimeout", "SlowDown", "Throttling", "BadDigest", "XAmzContentSHA256Mismatch", "IncompleteBody", "OperationAborted":
		return true
	}
	status := refusal.StatusCode
	return status == http.StatusRequestTimeout || status == http.StatusTooManyRequests || status >= 500 && !isFull(refusal)
}

func isFull(refusal minio.ErrorResponse) bool {
	return refusal.StatusCode == http.StatusInsufficientStorage || refusal.Code == "QuotaExceeded" || refusal.Code == "XMinioAdminBucketQuotaExceeded"
}

var hints = map[string]string{
	"AccessDenied":                 "check that the credentials may list, get, put and delete under the prefix",
	"InvalidAccessKeyId":           "check the access key id",
	"SignatureDoesNotMatch":        "check the secret access key",
	"ExpiredToken":                 "restart the server with new credentials",
	"NoSuchBucket":                 "check the bucket's name and the endpoint; the bucket must exist",
	"AuthorizationHeaderMalformed": "check the region",
	"PermanentRedirect":            "give the endpoint of the bucket's region",
	"RequestTimeTooSkewed":         "set this machine's clock",
	"InvalidObjectState":           "the object has been archived; restore it, and keep lifecycle rules away from the prefix",
	"SlowDown":                     "the store is throttling; try again later",
}

var plainCode = regexp.MustCompile(`^\w{1,64}$`)

// explain leaves out a store's own message, which may quote the request's headers.
func explain(err error) error {
	if marked, ok := errors.AsType[symptomError](err); ok {
		return symptomError{explain(marked.cause), marked.symptom}
	}
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		err = wrapped.Err
	}
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	refusal, refused := errors.AsType[minio.ErrorResponse](err)
	switch {
	case untrusted:
		return fmt.Errorf("%w; check the endpoint's name, or give its authority's certificate as the CA file", err)
	case errors.Is(err, context.DeadlineExceeded):
		return errors.New("the store did not answer in time")
	case !refused:
		return err
	case refusal.StatusCode == 0: // minio-go could not read the headers of a success
		return errNotS3
	case isFull(refusal):
		return fmt.Errorf("the bucket is full: %w", syscall.EDQUOT)
	case hints[refusal.Code] != "":
		return fmt.Errorf("HTTP %d %s; %s", refusal.StatusCode, refusal.Code, hints[refusal.Code])
	case plainCode.MatchString(refusal.Code):
		return fmt.Errorf("HTTP %d %s", refusal.StatusCode, refusal.Code)
	}
	return fmt.Errorf("HTTP %d %s", refusal.StatusCode, http.StatusText(refusal.StatusCode))
}
