package css

import (
	"bytes"
	"context"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

const (
	// grantGrace is how long the server goes by the KMC's last answer while it gets no other.
	grantGrace  = 24 * time.Hour
	pollsAtOnce = 8
)

// A grantCache has what the KMC has told the server of auditors' grants. The KMC only carries
// them, so their signatures are checked. Nothing is stored: a grant may be revoked while the
// server is stopped.
type grantCache struct {
	kmc      pb.KeyServiceClient
	keysOf   func(ctx context.Context, tenant string, epoch uint32) (volume.Keys, error)
	now      func() time.Time
	auditors sync.Map // name → *auditorGrants
}

type auditorGrants struct {
	mu sync.Mutex
	// asked is when the KMC was last asked, and answered when it last told the grants.
	asked, answered time.Time
	grants          []*volume.SignedGrant
	// unchecked says, by volume, why the signature of a grant could not be checked.
	unchecked map[volume.ID]error
}

// of returns an auditor's grants. They lack one for the volume only if the KMC has just said
// so. If it could not, the error is Unavailable, which is no verdict and not a refusal.
func (c *grantCache) of(ctx context.Context, auditor string, id volume.ID) ([]*volume.SignedGrant, error) {
	entry, _ := c.auditors.LoadOrStore(auditor, new(auditorGrants))
	a := entry.(*auditorGrants)
	a.mu.Lock()
	defer a.mu.Unlock()
	admitted := func() bool {
		now := c.now()
		return now.Sub(a.answered) < grantGrace && slices.ContainsFunc(a.grants, func(g *volume.SignedGrant) bool { return g.ID == id && g.InForce(now) })
	}
	if admitted() && c.now().Sub(a.asked) < kmcPoll {
		return a.grants, nil
	}
	// A caller that gives up must not pass for a KMC that is down, and so keep its grant.
	err := c.refresh(context.WithoutCancel(ctx), auditor, a)
	if err == nil {
		err = a.unchecked[id]
	}
	if err == nil || admitted() {
		return a.grants, nil
	}
	return nil, status.Errorf(codes.Unavailable, "it can't tell whether the auditor %s has a grant for %.130q; try again when the KMC is back: %v", auditor, id.Path(), err)
}

// poll keeps all grants in force up to date. Otherwise an auditor whose grant was revoked
// could stay away until the KMC is down, and then be let in.
func (c *grantCache) poll(ctx context.Context) error {
	var polls errgroup.Group
	polls.SetLimit(pollsAtOnce)
	for auditor, entry := range c.auditors.Range {
		polls.Go(func() error {
			a := entry.(*auditorGrants)
			a.mu.Lock()
			defer a.mu.Unlock()
			now := c.now()
			if now.Sub(a.asked) >= kmcPoll && slices.ContainsFunc(a.grants, func(g *volume.SignedGrant) bool { return g.InForce(now) }) {
				_ = c.refresh(ctx, auditor.(string), a) // the poll for revoked identities logs a KMC that is down
			}
			return nil
		})
	}
	return polls.Wait()
}

// refresh asks the KMC. The caller holds a.mu.
func (c *grantCache) refresh(ctx context.Context, auditor string, a *auditorGrants) error {
	ctx, cancel := context.WithTimeout(ctx, kmcWait)
	defer cancel()
	a.asked = c.now()
	resp, err := c.kmc.ListGrants(ctx, &pb.ListGrantsRequest{Auditor: auditor})
	if err != nil {
		a.asked = c.now() // or each request would wait anew for a KMC that hangs
		return transport.Explain("the KMC", err)
	}
	offered, err := volume.ParseGrants(resp.GetGrants())
	if err != nil {
		return err
	}
	var grants []*volume.SignedGrant
	unchecked := map[volume.ID]error{}
	for _, g := range offered {
		if slices.ContainsFunc(a.grants, func(old *volume.SignedGrant) bool { return bytes.Equal(old.Bytes, g.Bytes) }) {
			grants = append(grants, g)
			continue
		}
		if g.Auditor != auditor || !g.InForce(c.now()) {
			continue
		}
		keys, err := c.keysOf(ctx, g.Tenant, g.KeyEpoch)
		if err != nil {
			unchecked[g.ID] = err
		} else if g.Verify(keys) == nil {
			grants = append(grants, g)
		}
	}
	a.answered = a.asked
	a.grants = grants
	a.unchecked = unchecked
	return nil
}
