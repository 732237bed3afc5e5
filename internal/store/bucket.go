package store

import (
	"context"

	"github.com/holdfast-pdp/holdfast/internal/s3/unreadable"
	"github.com/holdfast-pdp/holdfast/internal/transport"
)

// A Bucket is a prefix of an object store. Its errors never say that something is absent.
type Bucket interface {
	// String says where it is, for people and for the store's own record.
	String() string
	// Put returns once the whole object is durable.
	Put(ctx context.Context, name string, data []byte) error
	// ReadAt reads less than it is asked to only if the object ends there, or is absent.
	ReadAt(ctx context.Context, name string, offset int64, into []byte) (int, error)
	// TryReadAt is ReadAt, but does not try again after an error that is a symptom of rot.
	TryReadAt(ctx context.Context, name string, offset int64, into []byte) (int, error)
	// Policy says how to judge such errors.
	Policy() unreadable.Policy
	// List visits the objects whose names begin with folder and sort behind after.
	List(ctx context.Context, folder, after string, visit func(name string, size int64)) error
	Delete(ctx context.Context, name string) error
}

// An outageError means that the bucket could not be used, which says nothing of the blocks.
type outageError struct{ cause error }

func outage(cause error) error {
	if cause == nil {
		return nil
	}
	return outageError{cause}
}

func (e outageError) Error() string   { return "the bucket is unavailable: " + e.cause.Error() }
func (e outageError) Unwrap() []error { return []error{transport.ErrUnreachable, e.cause} }
