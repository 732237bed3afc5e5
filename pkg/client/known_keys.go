package client

import (
	"bytes"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"time"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/armor"
	"github.com/holdfast-pdp/holdfast/internal/durable"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/internal/wire"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

const publicFormat = 1

// A keySeed is what all of a tenant's secrets of one epoch follow from.
type keySeed = [bls.SeedSize]byte

// A keyOrigin says who makes the seeds that an agent holds.
type keyOrigin int

const (
	noSeeds     keyOrigin = iota // an auditor
	issuedSeeds                  // the KMC
	ownSeeds                     // the tenant
)

// knownKeys is what an agent already knows of a tenant's keys. All keys from the KMC pass
// through it before anything is written, so that the KMC can't replace one.
type knownKeys struct {
	dir, tenant string
	authority   *x509.Certificate
	origin      keyOrigin
	public      volume.Keys
	// seeds are those in the file seedPath.
	seeds    []keySeed
	seedPath string
}

// accept checks the KMC's keys, and the seeds that came with them, and keeps what is new.
// It returns how many keys the KMC has.
func (k knownKeys) accept(offered *pb.TenantKeys, issued [][]byte) (epochs int, _ error) {
	public, certified, err := pki.AcceptTenantKeys(offered, k.authority, k.tenant, k.public)
	if err != nil {
		return 0, err
	}
	// The seeds are written first, so that no public key is ever without its secret.
	if k.origin != noSeeds {
		seeds, err := k.seedsOf(public, issued)
		if err != nil {
			return 0, err
		}
		if err := keepSeeds(filepath.Join(k.dir, keyFile), seeds); err != nil {
			return 0, err
		}
	}
	if len(public) <= len(k.public) {
		return len(public), nil
	}
	if err := durable.MkdirAll(filepath.Join(k.dir, publicDir)); err != nil {
		return 0, err
	}
	return len(public), durable.WriteJSON(publicPath(k.dir, k.tenant), publicFormat, certified)
}

// seedsOf returns the known seeds and after them the new ones, if each key follows from its seed.
func (k knownKeys) seedsOf(public volume.Keys, issued [][]byte) ([]keySeed, error) {
	seeds := slices.Clone(k.seeds)
	for i, key := range public {
		isNew := i == len(seeds)
		if isNew && k.origin == issuedSeeds && i < len(issued) && len(issued[i]) == bls.SeedSize {
			seeds = append(seeds, keySeed(issued[i]))
		}
		switch {
		case i < len(seeds) && bytes.Equal(publicKeyOf(seeds[i]), key.Bytes()):
		case k.origin == ownSeeds:
			return nil, fmt.Errorf("%s lacks the tenant's key of epoch %d, as the KMC has it; copy the file from the agent that made that key, or, if none did, stop trusting this KMC", k.seedPath, i+1)
		case isNew:
			return nil, fmt.Errorf("the KMC offers a key for epoch %d of the tenant %s without its secret; tell its operator", i+1, k.tenant)
		default:
			return nil, fmt.Errorf("the KMC offers another key for epoch %d than the one in %s, and a known key is never replaced; check that the file is this tenant's, and ask the KMC's operator", i+1, k.seedPath)
		}
	}
	return seeds, nil
}

func publicPath(dir, tenant string) string { return filepath.Join(dir, publicDir, tenant+".json") }

// readPublicKeys returns none if the file is missing or damaged: the KMC has another copy.
func readPublicKeys(dir, tenant string, authority *x509.Certificate) (volume.Keys, *pb.TenantKeys, error) {
	stored := new(pb.TenantKeys)
	err := durable.ReadJSON(publicPath(dir, tenant), publicFormat, stored)
	if errors.Is(err, wire.ErrNewer) {
		return nil, nil, err
	}
	if err != nil {
		return nil, nil, nil //nolint:nilerr // as above
	}
	public, certified, _ := pki.AcceptTenantKeys(stored, authority, tenant, nil)
	return public, certified, nil
}

func readSeeds(path string) ([]keySeed, error) {
	seeds, err := armor.TenantKey.ReadKeys(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s is missing; restore it from a backup, or enrol again into a new folder", path)
	}
	return seeds, err
}

// keepSeeds writes a key file. It never shortens one, and sets one aside that has any other key.
func keepSeeds(path string, seeds []keySeed) error {
	old, err := armor.TenantKey.ReadKeys(path)
	shared := min(len(old), len(seeds))
	agree := err == nil && slices.Equal(old[:shared], seeds[:shared])
	if agree && len(old) >= len(seeds) {
		return nil
	}
	if !agree && !errors.Is(err, fs.ErrNotExist) {
		if err := durable.Rename(path, fmt.Sprintf("%s.replaced-%d", path, time.Now().UnixNano())); err != nil {
			return err
		}
	}
	return armor.TenantKey.WriteKeys(path, seeds...)
}

func newSeed() (seed keySeed) {
	rand.Read(seed[:])
	return seed
}

func publicKeyOf(seed keySeed) []byte { return bls.NewSecretKey(seed).Public().Bytes() }
