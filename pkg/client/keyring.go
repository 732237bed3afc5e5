package client

import (
	"bytes"
	"context"
	"fmt"
	"path/filepath"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/seal"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

// A keyring is what an agent has of one tenant's keys, by epoch. It never changes.
type keyring struct {
	// certified has only checked fields, so it can be passed on.
	certified *pb.TenantKeys
	public    volume.Keys
	// An auditor has neither of these.
	seeds   []keySeed
	secrets []*bls.SecretKey
}

// keyring returns an empty one if an auditor does not know the tenant yet.
func (c *Client) keyring(tenant string) (*keyring, error) {
	if ring, ok := c.keyrings.Load(tenant); ok {
		return ring.(*keyring), nil
	}
	if !c.IsAuditor() && tenant != c.identity.Name {
		return nil, fmt.Errorf("%v can't audit the tenant %s; that takes an agent enrolled as an auditor", c.identity.Party, tenant)
	}
	public, certified, err := readPublicKeys(c.dir, tenant, c.identity.Authority)
	if err != nil {
		return nil, err
	}
	ring := &keyring{certified: certified, public: public}
	if len(public) == 0 {
		return ring, nil
	}
	if !c.IsAuditor() {
		if err := ring.loadSecrets(filepath.Join(c.dir, keyFile)); err != nil {
			return nil, err
		}
	}
	c.keyrings.Store(tenant, ring)
	return ring, nil
}

// loadSecrets checks them against the public keys: with a wrong one, every honest answer
// would look false.
func (k *keyring) loadSecrets(path string) (err error) {
	k.seeds, err = readSeeds(path)
	if err != nil {
		return err
	}
	for i, public := range k.public {
		if i < len(k.seeds) {
			k.secrets = append(k.secrets, bls.NewSecretKey(k.seeds[i]))
		}
		if i >= len(k.seeds) || !bytes.Equal(k.secrets[i].Public().Bytes(), public.Bytes()) {
			return fmt.Errorf("%s lacks the tenant's key of epoch %d; copy the file from the agent that made that key", path, i+1)
		}
	}
	return nil
}

// fetchKeys asks the KMC for a tenant's keys, and keeps them.
func (c *Client) fetchKeys(ctx context.Context, tenant string) (*keyring, error) {
	ctx, cancel := context.WithTimeout(ctx, min(kmcWait, c.options.Timeout))
	defer cancel()
	resp, err := c.kmc.GetTenantKeys(ctx, &pb.GetTenantKeysRequest{Tenant: tenant})
	if status.Code(err) == codes.NotFound { // an audit would take that code for a server's denial
		return nil, errorf(ErrUnreachable, "the KMC has no keys of the tenant %s; if it was restored from a backup, enrol an agent of the tenant again, with the old --key-file if it has its own keys", tenant)
	}
	if err != nil {
		return nil, transport.Explain("the KMC, which has the tenant's keys", err)
	}
	known, err := c.knownKeys(tenant)
	if err != nil {
		return nil, err
	}
	epochs, err := known.accept(resp.GetKeys(), resp.GetSeeds())
	if err != nil {
		return nil, err
	}
	// The file may be ahead of this process too: another may have fetched a key.
	if ring, ok := c.keyrings.Load(tenant); ok && len(ring.(*keyring).public) < max(epochs, len(known.public)) {
		c.keyrings.Delete(tenant)
	}
	ring, err := c.keyring(tenant)
	if err != nil {
		return nil, err
	}
	return ring, c.remindKMC(ctx, ring, uint32(epochs))
}

// knownKeys reads the files anew, since other processes may have added to them.
func (c *Client) knownKeys(tenant string) (knownKeys, error) {
	known := knownKeys{dir: c.dir, tenant: tenant, authority: c.identity.Authority, seedPath: filepath.Join(c.dir, keyFile)}
	var err error
	known.public, _, err = readPublicKeys(c.dir, tenant, c.identity.Authority)
	if err != nil {
		return known, err
	}
	if ring, ok := c.keyrings.Load(tenant); ok && len(ring.(*keyring).public) > len(known.public) {
		known.public = ring.(*keyring).public
	}
	switch {
	case c.IsAuditor():
	case c.settings.OwnKeys:
		known.origin = ownSeeds
		known.seeds, err = readSeeds(known.seedPath)
	default:
		known.origin = issuedSeeds
		known.seeds, _ = readSeeds(known.seedPath) // the KMC has another copy
	}
	return known, err
}

// remindKMC repeats the rotations after an epoch, which a KMC that was restored from a backup has forgotten.
func (c *Client) remindKMC(ctx context.Context, ring *keyring, epoch uint32) error {
	return c.announceKeys(ctx, ring.seeds, epoch, uint32(len(ring.secrets)))
}

// announceKeys has the KMC rotate from one epoch up to another. Only own keys need their seeds.
func (c *Client) announceKeys(ctx context.Context, seeds []keySeed, from, to uint32) error {
	for epoch := from + 1; epoch <= to; epoch++ {
		req := &pb.RotateKeyRequest{Epoch: epoch}
		if c.settings.OwnKeys {
			req.OwnPublicKey = publicKeyOf(seeds[epoch-1])
		}
		err := c.callKMC(ctx, func(ctx context.Context) error {
			_, err := c.kmc.RotateKey(ctx, req)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// learnKeys asks the KMC if an epoch is new to the agent. The KMC may not know it either.
func (s *session) learnKeys(epoch uint32) (volume.Keys, error) {
	s.keysMu.Lock()
	defer s.keysMu.Unlock()
	if int(max(epoch, 1)) > len(s.keys.public) {
		ring, err := s.client.fetchKeys(s.ctx, s.id.Tenant)
		if err != nil {
			return nil, err
		}
		s.keys = ring
	}
	return s.keys.public, nil
}

// epoch is that of the key for all that is new.
func (s *session) epoch() uint32 { return uint32(len(s.keys.public)) }

func (s *session) secret(epoch uint32) *bls.SecretKey { return s.keys.secrets[epoch-1] }

func (s *session) sealer(params volume.Params, epoch uint32) *seal.Sealer {
	return seal.New(s.keys.seeds[epoch-1], epoch, s.id.Volume, params.Encrypted)
}

// unseal decodes a stored block in place, with the key that it names.
func (s *session) unseal(stored []byte) ([]byte, error) {
	epoch := volume.EpochOf(stored)
	if epoch == 0 || epoch > s.epoch() {
		return nil, fmt.Errorf("a block has the key epoch %d, which the tenant does not have", epoch)
	}
	return s.sealer(volume.Params{}, epoch).Open(stored)
}
