package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/armor"
	"github.com/holdfast-pdp/holdfast/internal/durable"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

const defaultEnrolWait = 10 * time.Second

// EnrollOptions say where and how to enrol.
type EnrollOptions struct {
	// KMC and CSS are addresses of the form HOST:PORT.
	KMC, CSS string
	// Token is from 'kmc token'. It works once.
	Token string
	// OwnKeys makes the tenant's keys here, so that the KMC never knows them. They
	// can't be recovered if the folder is lost.
	OwnKeys bool
	// KeyFile is the tenant.key of another agent that has its own keys. It implies OwnKeys.
	KeyFile string
	// Timeout is how long to wait for each server. Zero means 10 s.
	Timeout time.Duration
}

// An Enrollment says who has enrolled.
type Enrollment struct {
	// Role is "tenant" or "auditor".
	Role, Name string
	// Server is the name that the storage server must have from now on.
	Server string
	// KeyFile is set if the tenant has its own keys. Back it up.
	KeyFile string
}

// Enroll trades a token for an identity and keys, and keeps them in dir. If it
// fails, it can be run again with the same token.
func Enroll(ctx context.Context, dir string, options EnrollOptions) (*Enrollment, error) {
	token, err := options.check(dir)
	if err != nil {
		return nil, err
	}
	wait := cmp.Or(options.Timeout, defaultEnrolWait)
	// The storage server comes first, so that a wrong address costs no token.
	identifyCtx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	server, err := transport.Identify(identifyCtx, options.CSS, token.Authority)
	if err != nil {
		return nil, cmp.Or(ctx.Err(), err)
	}
	if err := durable.MkdirAll(dir); err != nil {
		return nil, err
	}
	s := settings{KMC: options.KMC, CSS: options.CSS, Server: server.Name}
	done := &Enrollment{Server: server.Name}
	var ownKey []byte
	var before settings // of an identity that has expired
	if _ = before.read(dir); options.OwnKeys || options.KeyFile != "" || before.OwnKeys && token.Role == pki.Tenant {
		done.KeyFile = filepath.Join(dir, keyFile)
		s.OwnKeys = true
		if ownKey, err = makeOwnKey(done.KeyFile, options.KeyFile); err != nil {
			return nil, err
		}
	}

	enrolCtx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	identity, resp, err := transport.Enroll(enrolCtx, dir, options.KMC, token, ownKey)
	if err != nil {
		return nil, err
	}
	done.Role, done.Name = string(identity.Role), identity.Name
	if identity.Role == pki.Tenant {
		if err := saveKeys(dir, identity.Name, resp.GetTenantKeys(), resp.GetTenantSeeds()); err != nil {
			return nil, err
		}
	}
	if err := s.write(dir); err != nil {
		return nil, err
	}
	if err := identity.Save(dir); err != nil { // last: the certificate marks the folder as enrolled
		return nil, err
	}
	introduce(ctx, dir, wait)
	return done, nil
}

// introduce has the server fetch a tenant's key and check its powers now, while the
// KMC is known to be up, and learns the other nodes of its cluster. If that fails, the
// first put does it, and reports why.
func introduce(ctx context.Context, dir string, wait time.Duration) {
	c, err := Open(dir, Options{Timeout: wait})
	if err != nil {
		return
	}
	defer c.Close()
	_ = c.noteExistingVolumes(ctx) // it only ever refuses a put, and enrolment has succeeded
	s, err := c.Volume(DefaultVolume).newSession(ctx)
	if err != nil {
		return
	}
	defer s.cancel()
	if _, _ = s.askPlacement([]endpoint{c.home()}, nil); c.IsAuditor() || s.connect(nil) != nil {
		return
	}
	if _, err := s.fetchHistory(0); err == nil && len(s.servers) > 0 {
		_ = s.sendPowers(volume.DefaultParams())
	}
}

func (o *EnrollOptions) check(dir string) (pki.Token, error) {
	token, err := pki.ParseToken(o.Token)
	if err := cmp.Or(transport.CheckAddress(o.KMC), transport.CheckAddress(o.CSS)); err != nil {
		return token, invalid(err)
	}
	switch {
	case err != nil:
		return token, err
	case token.Role == pki.Server:
		return token, errors.New("the token is for a server; make one with 'kmc token --role tenant'")
	case token.Role != pki.Tenant && (o.OwnKeys || o.KeyFile != ""):
		return token, errorf(ErrInvalid, "only a tenant has keys of its own")
	}
	// An expired identity is no use to anyone, and its folder holds pins that are.
	switch existing, err := pki.Load(dir); {
	case err == nil && pki.CheckDates(existing.Certificate(), time.Now()) == nil:
		return token, fmt.Errorf("%s is already enrolled as %v; use another --dir", dir, existing.Party)
	case err != nil && !errors.Is(err, pki.ErrNoIdentity):
		return token, err
	case err == nil && pki.FingerprintOf(existing.Authority) != token.Authority:
		return token, fmt.Errorf("%s was enrolled with another KMC; use another --dir", dir)
	}
	return token, nil
}

// makeOwnKey writes the key before the KMC hears of it.
func makeOwnKey(path, from string) (public []byte, _ error) {
	seeds, err := armor.TenantKey.ReadKeys(cmp.Or(from, path))
	if from == "" && errors.Is(err, fs.ErrNotExist) {
		seeds = append(seeds, newSeed())
	} else if err != nil {
		return nil, err
	}
	return bls.NewSecretKey(seeds[0]).Public().Bytes(), keepSeeds(path, seeds)
}
