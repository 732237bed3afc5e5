package client

import (
	"cmp"
	"context"
	"slices"
	"time"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// A Grant lets an auditor audit one volume until it expires. The auditor sees names and
// sizes, and can't write, download or decrypt.
type Grant struct {
	Tenant, Volume, Auditor string
	Expires                 time.Time
}

// callKMC makes a call that can't do without the KMC.
func (c *Client) callKMC(ctx context.Context, call func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, c.options.Timeout)
	defer cancel()
	reconnect(ctx, c.kmcConn)
	return transport.Explain("the KMC at "+c.options.KMC, call(ctx))
}

func (c *Client) statements(ctx context.Context) (grants []*volume.SignedGrant, _ error) {
	err := c.callKMC(ctx, func(ctx context.Context) error {
		resp, err := c.kmc.ListGrants(ctx, &pb.ListGrantsRequest{})
		if err == nil {
			grants, err = volume.ParseGrants(resp.GetGrants())
		}
		return err
	})
	return grants, err
}

// Grants returns the grants in force that a tenant has given, or that an auditor holds.
func (c *Client) Grants(ctx context.Context) ([]Grant, error) {
	statements, err := c.statements(ctx)
	var grants []Grant
	for _, g := range statements {
		if err == nil && g.InForce(time.Now()) {
			grants = append(grants, Grant{g.Tenant, g.Volume, g.Auditor, time.Unix(g.Expires, 0)})
		}
	}
	return grants, err
}

// Grant lets an auditor audit the volume until expires, in place of any earlier grant.
func (v *Volume) Grant(ctx context.Context, auditor string, expires time.Time) error {
	if !expires.After(time.Now()) {
		return errorf(ErrInvalid, "a grant must expire in the future")
	}
	// The head is fetched, so that the KMC is sure to have it for the auditor.
	if err := v.run(ctx, 0, func(s *session) error { _, err := s.at(0); return err }); err != nil {
		return err
	}
	return v.state(ctx, auditor, expires.Unix())
}

// Revoke ends an auditor's grant for the volume. The KMC refuses the auditor at once,
// and the server within 10 seconds. It needs only the KMC.
func (v *Volume) Revoke(ctx context.Context, auditor string) error { return v.state(ctx, auditor, 0) }

// state signs and lodges the next statement on an auditor.
func (v *Volume) state(ctx context.Context, auditor string, expires int64) error {
	c := v.client
	if err := cmp.Or(c.mustBeTenant(), invalid(volume.CheckLabel("auditor", auditor)), invalid(volume.CheckLabel("volume", v.id.Volume))); err != nil {
		return err
	}
	ring, err := c.fetchKeys(ctx, v.id.Tenant)
	if err != nil {
		return err
	}
	statements, err := c.statements(ctx)
	if err != nil {
		return err
	}
	next := volume.Grant{ID: v.id, Auditor: auditor, KeyEpoch: uint32(len(ring.secrets)), Serial: 1, Expires: expires}
	if i := slices.IndexFunc(statements, func(g *volume.SignedGrant) bool { return g.ID == v.id && g.Auditor == auditor }); i >= 0 {
		next.Serial += statements[i].Serial
	} else if expires == 0 {
		return errorf(ErrNotFound, "%s never had a grant for the volume %s; 'tvm-agent grants' lists who has", auditor, v.id.Volume)
	}
	signed, err := next.Sign(ring.secrets[next.KeyEpoch-1])
	if err != nil {
		return err
	}
	return c.callKMC(ctx, func(ctx context.Context) error {
		_, err := c.kmc.PutGrant(ctx, &pb.PutGrantRequest{Grant: signed.Bytes})
		return err
	})
}
