package transport

import (
	"errors"
	"fmt"
	"regexp"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// ErrUnreachable means that a peer could not be asked, or did not answer.
var ErrUnreachable = errors.New("no answer")

// A RemoteError is a failed call, in words for people.
type RemoteError struct {
	Peer    string
	Code    codes.Code
	Message string
}

// dialFailure is gRPC's wrapping around a cause like "connection refused".
var dialFailure = regexp.MustCompile(`^connection error: desc = "transport: Error while dialing: dial tcp(?: \S+: connect)?:? (.*)"$`)

// Explain turns the error of a gRPC call to peer into a *RemoteError, and leaves
// other errors as they are.
func Explain(peer string, err error) error {
	s, isStatus := status.FromError(err)
	if err == nil || !isStatus {
		return err
	}
	return &RemoteError{peer, s.Code(), fmt.Sprintf("%.600s", dialFailure.ReplaceAllString(s.Message(), "$1"))}
}

// Is makes an error that says nothing of the request an ErrUnreachable.
func (e *RemoteError) Is(target error) bool {
	return target == ErrUnreachable && (e.Code == codes.Unavailable || e.Code == codes.DeadlineExceeded || e.Code == codes.Canceled)
}

func (e *RemoteError) Error() string {
	if errors.Is(e, ErrUnreachable) {
		return fmt.Sprintf("%v from %s: %s", ErrUnreachable, e.Peer, e.Message)
	}
	return fmt.Sprintf("%s says: %s", e.Peer, e.Message)
}

// CodeOf returns the code of the *RemoteError in err, or Unknown.
func CodeOf(err error) codes.Code {
	if remote, ok := errors.AsType[*RemoteError](err); ok {
		return remote.Code
	}
	return codes.Unknown
}
