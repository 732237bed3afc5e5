package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"time"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/armor"
	"github.com/holdfast-pdp/holdfast/internal/durable"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

const defaultEnrolWait = 10 * time.Second

// EnrollOptions say where and how to enrol.
type EnrollOptions struct {
	// KMC and CSS are addresses of the form HOST:PORT. CSS may list several nodes of one
	// cluster, with commas between them. One that answers is then enough.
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
	// Warning says which of several nodes did not answer, and why. It is empty if all did.
	Warning string
}

// Enroll trades a token for an identity and keys, and keeps them in dir. If it
// fails, it can be run again with the same token.
func Enroll(ctx context.Context, dir string, options EnrollOptions) (*Enrollment, error) {
	addresses, err := parseAddresses(options.CSS)
	if err != nil {
		return nil, invalid(err)
	}
	token, expired, err := options.check(dir)
	if err != nil {
		return nil, err
	}
	wait := cmp.Or(options.Timeout, defaultEnrolWait)
	// The storage server comes first, so that a wrong address costs no token.
	identifyCtx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	server, absent, err := findServer(identifyCtx, addresses, token.Authority, defaultNodeTimeout)
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	if err != nil {
		return nil, err
	}
	if err := durable.MkdirAll(dir); err != nil {
		return nil, err
	}
	known, err := options.keysBefore(dir, token.Role, expired)
	if err != nil {
		return nil, err
	}
	var ownKey []byte
	if known.origin == ownSeeds {
		ownKey = publicKeyOf(known.seeds[0])
	}

	enrolCtx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	identity, resp, err := transport.Enroll(enrolCtx, dir, options.KMC, token, ownKey)
	if err != nil {
		return nil, err
	}
	if identity.Role == pki.Tenant {
		if err := acceptFirstKeys(known, identity, expired, resp); err != nil {
			return nil, err
		}
	}
	s := settings{KMC: options.KMC, CSS: server.address, Server: server.Name, OwnKeys: known.origin == ownSeeds}
	if len(addresses) > 1 {
		s.Nodes = addresses
	}
	if err := s.write(dir); err != nil {
		return nil, err
	}
	if err := identity.Save(dir); err != nil { // last: the certificate marks the folder as enrolled
		return nil, err
	}
	introduce(ctx, dir, wait)

	done := &Enrollment{Role: string(identity.Role), Name: identity.Name, Server: server.Name}
	if s.OwnKeys {
		done.KeyFile = filepath.Join(dir, keyFile)
	}
	if len(absent) > 0 {
		done.Warning = fmt.Sprintf("went on without %d of %d nodes: %s", len(absent), len(addresses), listOf(absent))
	}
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
	defer s.close()
	_, _ = s.askPlacement(c.addresses().guides(), nil)
	if c.IsAuditor() || s.connect(nil) != nil {
		return
	}
	if _, err := s.fetchHistory(0); err == nil && len(s.servers) > 0 {
		_ = s.sendPowers(volume.DefaultParams())
	}
}

// check also returns the identity that the folder has had, if any.
func (o *EnrollOptions) check(dir string) (_ pki.Token, expired *pki.Identity, _ error) {
	if err := transport.CheckAddress(o.KMC); err != nil {
		return pki.Token{}, nil, invalid(err)
	}
	token, err := pki.ParseToken(o.Token)
	switch {
	case err != nil:
		return token, nil, err
	case token.Role == pki.Server:
		return token, nil, errors.New("the token is for a server; make one with 'kmc token --role tenant'")
	case token.Role != pki.Tenant && (o.OwnKeys || o.KeyFile != ""):
		return token, nil, errorf(ErrInvalid, "only a tenant has keys of its own")
	}
	// An expired identity is no use to anyone, and its folder holds pins that are.
	existing, err := pki.Load(dir)
	switch {
	case errors.Is(err, pki.ErrNoIdentity):
		return token, nil, nil
	case err != nil:
		return token, nil, err
	case pki.CheckDates(existing.Certificate(), time.Now()) == nil:
		return token, nil, fmt.Errorf("%s is already enrolled as %v; use another --dir", dir, existing.Party)
	case pki.FingerprintOf(existing.Authority) != token.Authority:
		return token, nil, fmt.Errorf("%s was enrolled with another KMC; use another --dir", dir)
	}
	return token, existing, nil
}

// keysBefore settles who makes the keys. If that is the tenant, it returns the seeds too.
func (o *EnrollOptions) keysBefore(dir string, role pki.Role, expired *pki.Identity) (knownKeys, error) {
	known := knownKeys{dir: dir, seedPath: filepath.Join(dir, keyFile)}
	if role != pki.Tenant {
		return known, nil
	}
	var before settings
	errSettings := before.read(dir)
	var err error
	switch {
	case o.KeyFile != "": // which is copied only once the KMC's keys have matched it
		known.origin = ownSeeds
		known.seedPath = o.KeyFile
		known.seeds, err = armor.TenantKey.ReadKeys(o.KeyFile)
	case o.OwnKeys || before.OwnKeys:
		known.origin = ownSeeds
		known.seeds, err = ensureSeeds(known.seedPath)
	case errSettings != nil && expired != nil && expired.Role == pki.Tenant:
		err = fmt.Errorf("can't tell whether this agent's keys are its own or the KMC's (%w); give --own-keys if they are its own, or else enrol into a new folder", errSettings)
	default:
		known.origin = issuedSeeds
	}
	return known, err
}

// ensureSeeds makes the first seed if there is none. It is on disk before the KMC hears of its key.
func ensureSeeds(path string) ([]keySeed, error) {
	seeds, err := armor.TenantKey.ReadKeys(path)
	if !errors.Is(err, fs.ErrNotExist) {
		return seeds, err
	}
	seeds = []keySeed{newSeed()}
	return seeds, keepSeeds(path, seeds)
}

// acceptFirstKeys completes what is known with the tenant's name, and accepts the KMC's keys.
func acceptFirstKeys(known knownKeys, identity, expired *pki.Identity, resp *pb.EnrollResponse) error {
	known.tenant = identity.Name
	known.authority = identity.Authority
	var err error
	known.public, _, err = readPublicKeys(known.dir, known.tenant, known.authority)
	if err != nil {
		return err
	}
	// In any other folder, a key file is another tenant's, or is left from a refused --own-keys.
	if known.origin == issuedSeeds && expired != nil && expired.Party == identity.Party {
		known.seeds, _ = readSeeds(known.seedPath) // the KMC has another copy
	}
	_, err = known.accept(resp.GetTenantKeys(), resp.GetTenantSeeds())
	return err
}
