package client

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

// A RotateResult says what RotateKeys did.
type RotateResult struct {
	Epoch uint32
	// Volumes have each got a version that is signed with the new key.
	Volumes []string
	// KeyFile is set if the tenant has its own keys. Back it up again, and copy it to the other agents.
	KeyFile string
}

// RotateKeys gives the tenant new keys for signing, tagging and encrypting. What is
// stored stays readable and auditable under the old ones, which are kept; a Put with
// Recheck stores it again under the new. The old key can't sign another version of those volumes.
//
// If a restored KMC has forgotten a key, it brings that one back. With own keys it refuses if a
// server knows a key that the key file lacks, because a second key for that epoch would make
// stored versions look false.
func (c *Client) RotateKeys(ctx context.Context) (*RotateResult, error) {
	if c.settings.OwnKeys {
		if err := c.checkNoKeyIsForgotten(ctx); err != nil {
			return nil, err
		}
	}
	return c.ForceRotateKeys(ctx)
}

func (c *Client) checkNoKeyIsForgotten(ctx context.Context) error {
	path := filepath.Join(c.dir, keyFile)
	seeds, err := readSeeds(path)
	if err != nil {
		return err
	}
	var keys volume.Keys
	for _, seed := range seeds {
		keys = append(keys, bls.NewSecretKey(seed).Public())
	}
	volumes, err := c.Volumes(ctx)
	if err != nil {
		return fmt.Errorf("no key was made, because the volumes can't be listed: %w", err)
	}
	// The KMC may have forgotten all volumes too, so the agent's own server is asked in any case.
	if !slices.ContainsFunc(volumes, func(v *Volume) bool { return v.Name() == DefaultVolume }) {
		volumes = append(volumes, c.Volume(DefaultVolume))
	}
	for _, v := range volumes {
		err := v.withHold(ctx, func(s *session) error {
			witness := whoKnowsOtherKey(s, keys)
			if witness == "" {
				return nil
			}
			return fmt.Errorf("no key was made: %s a key of the tenant that %s lacks; copy that file from the agent that made the key, or, if none did, add --force", witness, path)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// whoKnowsOtherKey says who has shown a key that is not among own, or returns "". It ignores
// errors, because a server that is down must not keep a key that has leaked in use.
func whoKnowsOtherKey(s *session, own volume.Keys) string {
	_ = s.refresh(0)
	// The refresh may have ended before it asked any server, as it does when the state file is damaged.
	if s.servers == nil && s.connect(s.lodged.head) == nil {
		_, _ = s.fetchHistory(0)
	}
	for _, l := range s.servers {
		if knowsOtherKey(s, l, own) {
			return fmt.Sprintf("%v knows", l.Party)
		}
	}
	_, unverified, _ := s.witnessed()
	for _, kept := range unverified {
		if kept.head.KeyEpoch > s.epoch() && kept.head.Verify(own...) != nil {
			return "the KMC once showed"
		}
	}
	return ""
}

func knowsOtherKey(s *session, l *server, own volume.Keys) bool {
	if len(l.powers) > len(own) {
		return true
	}
	if len(l.powers) <= len(s.keys.public) {
		return false
	}
	// The file's last seed may be left from a rotation that failed, so its number is not enough.
	resp, _ := l.css.GetHeads(l.ctx, &pb.GetHeadsRequest{Volume: s.ref}) // without a head there is nothing to compare
	heads, _ := volume.ParseChain(s.id, resp.GetHeads())
	return len(heads) > 0 && heads[len(heads)-1].Verify(own...) != nil
}

// ForceRotateKeys is RotateKeys for when a server only claims to know such a key.
func (c *Client) ForceRotateKeys(ctx context.Context) (*RotateResult, error) {
	if err := c.mustBeTenant(); err != nil {
		return nil, err
	}
	ring, err := c.fetchKeys(ctx, c.identity.Name)
	if err != nil {
		return nil, err
	}
	current := uint32(len(ring.public))
	result := &RotateResult{Epoch: current + 1}
	var seeds []keySeed
	if c.settings.OwnKeys {
		result.KeyFile = filepath.Join(c.dir, keyFile)
		seeds, err = addSeed(result.KeyFile, current)
		if err != nil {
			return nil, err
		}
		result.Epoch = uint32(len(seeds))
	}
	if err := c.announceKeys(ctx, seeds, current, result.Epoch); err != nil {
		return nil, err
	}
	// The volumes would otherwise go on under the old key, without a word.
	ring, err = c.fetchKeys(ctx, c.identity.Name)
	if err != nil {
		return nil, err
	}
	if len(ring.public) < int(result.Epoch) {
		return nil, fmt.Errorf("the KMC has agreed to the key of epoch %d, and yet does not certify it, so the old key is still in use; tell its operator", result.Epoch)
	}
	volumes, err := c.Volumes(ctx)
	for _, v := range volumes {
		if signErr := v.run(ctx, 0, (*session).signAnew); signErr != nil {
			err = errors.Join(err, fmt.Errorf("the volume %s takes the new key with its next version: %w", v.Name(), signErr))
		} else {
			result.Volumes = append(result.Volumes, v.Name())
		}
	}
	return result, err
}

// addSeed returns the seeds in a file, of which the last is for a rotation after the current
// epoch. One that an earlier attempt has left is used again. Several are keys that the KMC has forgotten.
func addSeed(path string, current uint32) ([]keySeed, error) {
	seeds, err := readSeeds(path)
	if err != nil || len(seeds) == int(current)+1 {
		return seeds, err
	}
	seeds = append(seeds, newSeed())
	return seeds, keepSeeds(path, seeds)
}

func (s *session) signAnew() error {
	head, err := s.at(0)
	if err == nil {
		err = s.sendPowers(head.Params)
	}
	if err == nil {
		_, err = s.commit(head.Params, volume.Change{Op: volume.OpRotate}, func(d *draft) error {
			d.force = s.head.KeyEpoch < d.head.KeyEpoch
			return nil
		})
	}
	return err
}
