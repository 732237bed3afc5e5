// Package unreadable tells ranges that an object store can no longer read from an outage.
//
// A store that finds rot in its own files does not say so. It breaks off the body, or answers
// with a server error, and it does the same when it, or one of its machines, is down. What sets
// rot apart is that it lasts, that it stays in one place, and that all else works meanwhile.
package unreadable

import (
	"errors"
	"time"
)

// The two symptoms that rot can have. Any other failure of a read is an outage.
var (
	// ErrCut means that the store began to send the range, and broke off.
	ErrCut = errors.New("the store broke off the body")
	// ErrRefused means that the store failed before the body, and gave no reason such as throttling.
	ErrRefused = errors.New("the store failed to read the object")
)

// IsSymptom reports whether rot could have caused err.
func IsSymptom(err error) bool {
	return errors.Is(err, ErrCut) || errors.Is(err, ErrRefused)
}

// A Policy is the operator's settings for failed reads.
type Policy struct {
	// Retry says whether a failure that passes is ridden out.
	Retry bool
	// Window is how long a range must keep failing to count as lost.
	Window time.Duration
	// Accept is the operator's word that no part of the store is down.
	Accept bool
}

// A Range is some bytes of an object.
type Range struct {
	Object string
	Offset int64
	Size   int
}
