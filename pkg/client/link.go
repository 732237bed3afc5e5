package client

import (
	"context"
	"fmt"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/connectivity"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/pki"
)

const reconnectWait = 250 * time.Millisecond

// An endpoint is a storage server and where it is. Without a name, any server will do.
type endpoint struct {
	pki.Party
	address string
}

func nodeAt(name, address string) endpoint {
	return endpoint{pki.Party{Role: pki.Server, Name: name}, address}
}

// A link is one operation's line to one storage server. All calls take its context.
type link struct {
	endpoint
	css     pb.StorageServiceClient
	cluster pb.ClusterServiceClient
	ctx     context.Context
	// leave ends the link for the rest of the operation, so that an absent node costs one wait.
	leave context.CancelCauseFunc
	// wake comes before the first call.
	wake func()
}

// absence returns why the link has ended, or nil.
func (l *link) absence() error { return context.Cause(l.ctx) }

// lease keeps the server's garbage collection away from a volume until the link ends.
func (l *link) lease(ref *pb.VolumeRef) error {
	hold, err := l.css.Hold(l.ctx, &pb.HoldRequest{Volume: ref})
	if err != nil {
		return err
	}
	_, err = hold.Recv()
	return err
}

func (s *session) dial(e endpoint) *link {
	if l := s.links[e]; l != nil {
		return l
	}
	l := &link{endpoint: e}
	conn, err := s.client.servers.To(e.Name, e.address)
	l.ctx, l.leave = watch(s.ctx, fmt.Sprintf("%v at %s", e.Party, e.address), s.client.options.Timeout, s.traffic, conn.Arrived)
	s.links[e] = l
	if err != nil {
		l.leave(errorf(ErrUnreachable, "the cluster has no address for %v", e.Party))
		return l
	}
	conn.Connect()
	l.css, l.cluster, l.wake = pb.NewStorageServiceClient(conn), pb.NewClusterServiceClient(conn), sync.OnceFunc(func() { reconnect(l.ctx, conn.ClientConn) })
	return l
}

// reconnect gives a connection that has failed another chance. gRPC would refuse
// calls until its next attempt.
func reconnect(ctx context.Context, conn *grpc.ClientConn) {
	if conn.GetState() == connectivity.TransientFailure {
		ctx, cancel := context.WithTimeout(ctx, reconnectWait)
		defer cancel()
		conn.ResetConnectBackoff()
		conn.WaitForStateChange(ctx, connectivity.TransientFailure)
	}
}

// together calls do for all links that have not ended, at once, and returns the error of
// each. If lag is not zero, it is all that the rest get once half are done and one has worked.
func together(links []*link, lag time.Duration, do func(i int) error) []error {
	errs, ended := make([]error, len(links)), make(chan int, len(links))
	pending := map[int]bool{}
	for i, l := range links {
		if errs[i] = l.absence(); errs[i] == nil {
			pending[i] = true
			go func() {
				l.wake()
				errs[i] = do(i)
				ended <- i
			}()
		}
	}
	var late <-chan time.Time
	for asked, worked := len(pending), false; len(pending) > 0; {
		select {
		case i := <-ended:
			delete(pending, i)
			if worked = worked || errs[i] == nil; worked && lag > 0 && late == nil && 2*len(pending) <= asked {
				late = time.After(lag)
			}
		case <-late:
			for i := range pending {
				links[i].leave(lateError{links[i].endpoint, lag})
			}
		}
	}
	return errs
}
