package cluster

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

const (
	// leaseSeconds is how long after its last sign of life a node counts as away.
	leaseSeconds = 5
	renewEvery   = time.Second
	campaignPoll = 500 * time.Millisecond
	revokeWait   = time.Second
)

var errLeaseEnded = errors.New("the node's lease has ended")

// Join keeps a node live until ctx ends or its lease is lost, and stands for the office of
// checker meanwhile. If it is elected, it calls check, which must end with its context.
func (r *Registry) Join(ctx context.Context, name string, self Member, check func(context.Context, Office)) error {
	// The leases of attempts whose answers were lost hold no keys, and run out.
	lease, err := retry(ctx, r, func(ctx context.Context) (*clientv3.LeaseGrantResponse, error) {
		return r.client.Grant(ctx, leaseSeconds)
	})
	if err != nil {
		return r.explain(err)
	}
	defer r.revoke(ctx, lease.ID)
	term, end := context.WithCancelCause(ctx)
	defer end(nil)
	go func() { end(r.renew(term, lease.ID)) }()

	// The candidacy comes first: its key is new, so it shows whether this very change was applied.
	candidacy := fmt.Sprintf("%s/%x", checkerKey, lease.ID)
	err = r.change(term, []clientv3.Cmp{unchanged(candidacy, 0)},
		clientv3.OpPut(candidacy, name, clientv3.WithLease(lease.ID)),
		putJSON(membersKey+name+"/node", self),
		clientv3.OpPut(membersKey+name+"/live", "{}", clientv3.WithLease(lease.ID)))
	if err != nil {
		return err
	}
	office, err := r.awaitOffice(term, candidacy)
	if err == nil {
		check(term, office)
		err = errLeaseEnded
	}
	if term.Err() != nil {
		return context.Cause(term)
	}
	return err
}

// renew keeps a lease until ctx ends, and returns why it has stopped. It leaves it to etcd to
// say that the lease has run out, because a new leader gives every lease its full time again.
// The client's own KeepAlive goes by its clock, and sticks to a member that hangs.
func (r *Registry) renew(ctx context.Context, lease clientv3.LeaseID) error {
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(renewEvery):
		}
		_, err := retry(ctx, r, func(ctx context.Context) (*clientv3.LeaseKeepAliveResponse, error) {
			return r.client.KeepAliveOnce(ctx, lease)
		})
		if errors.Is(err, rpctypes.ErrLeaseNotFound) {
			return errLeaseEnded
		}
		if err != nil {
			return r.explain(err)
		}
	}
}

// revoke spares the other nodes the wait for a lease to run out.
func (r *Registry) revoke(ctx context.Context, lease clientv3.LeaseID) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), revokeWait)
	defer cancel()
	// If this fails, they do wait.
	_, _ = retry(ctx, r, func(ctx context.Context) (*clientv3.LeaseRevokeResponse, error) {
		return r.client.Revoke(ctx, lease)
	})
}

// awaitOffice returns once the candidacy is the oldest. That is the rule of etcd's own
// elections. It polls, since a watch would not notice that its member hangs.
func (r *Registry) awaitOffice(ctx context.Context, candidacy string) (Office, error) {
	for {
		oldest, err := r.oldestCandidacy(ctx)
		if err != nil {
			return Office{}, err
		}
		if string(oldest.Key) == candidacy {
			return Office{r, clientv3.Compare(clientv3.CreateRevision(candidacy), "=", oldest.CreateRevision)}, nil
		}
		select {
		case <-ctx.Done():
			return Office{}, ctx.Err()
		case <-time.After(campaignPoll):
		}
	}
}

// oldestCandidacy returns an empty record if there is none.
func (r *Registry) oldestCandidacy(ctx context.Context) (*mvccpb.KeyValue, error) {
	oldest := &mvccpb.KeyValue{CreateRevision: math.MaxInt64}
	_, err := r.scan(ctx, checkerKey+"/", func(_ string, kv *mvccpb.KeyValue) {
		if kv.CreateRevision < oldest.CreateRevision {
			oldest = kv
		}
	})
	return oldest, err
}

// Checker returns the name of the elected node, or "".
func (r *Registry) Checker(ctx context.Context) (string, error) {
	oldest, err := r.oldestCandidacy(ctx)
	return string(oldest.Value), err
}
