// Package kmc is the key management centre: it enrols parties, issues and
// certifies tenants' keys, and remembers the latest head of each volume.
package kmc

import (
	"crypto/rand"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/armor"
	"github.com/holdfast-pdp/holdfast/internal/boltdb"
	"github.com/holdfast-pdp/holdfast/internal/durable"
	"github.com/holdfast-pdp/holdfast/internal/pki"
)

// The files of a KMC's folder.
const (
	masterFile    = "master.key"
	authorityFile = "ca.crt" // written last: it marks a finished Init
	databaseFile  = "kmc.db"
	// Tokens are files, so that one can be made while a server has the database.
	tokensDir = "tokens"
)

// The buckets of the database.
const (
	spentBucket   = "spent"   // token hash → hash of the key that spent it
	tenantsBucket = "tenants" // name → whether it has its own keys, and its public key
	headsBucket   = "heads"   // a bucket for each volume: version → head
	latestBucket  = "latest"  // volume → GetHeadResponse
)

var databaseFormat = boltdb.Format{
	Kind: "holdfast kmc database", Version: 1, Buckets: []string{spentBucket, tenantsBucket, headsBucket, latestBucket},
}

// ErrInitialized means that a folder already holds a KMC.
var ErrInitialized = errors.New("already holds a KMC; its master key is left as it is")

// Init makes a KMC in dir, or finishes one whose making was cut off.
func Init(dir string) (pki.Fingerprint, error) {
	if _, err := os.Lstat(filepath.Join(dir, authorityFile)); err == nil {
		return pki.Fingerprint{}, fmt.Errorf("%s %w", dir, ErrInitialized)
	}
	if err := durable.MkdirAll(filepath.Join(dir, tokensDir)); err != nil {
		return pki.Fingerprint{}, err
	}
	master, err := armor.MasterKey.ReadKey(filepath.Join(dir, masterFile))
	if errors.Is(err, fs.ErrNotExist) {
		rand.Read(master[:])
		err = armor.MasterKey.WriteKey(filepath.Join(dir, masterFile), master)
	}
	if err != nil {
		return pki.Fingerprint{}, err
	}
	if err := boltdb.Create(filepath.Join(dir, databaseFile), databaseFormat); err != nil && !errors.Is(err, fs.ErrExist) {
		return pki.Fingerprint{}, err
	}
	authority, err := pki.NewAuthority(master, time.Now())
	if err != nil {
		return pki.Fingerprint{}, err
	}
	return pki.FingerprintOf(authority.Certificate), pki.WriteCertificates(filepath.Join(dir, authorityFile), authority.Certificate)
}

func readAuthority(dir string) (*x509.Certificate, error) {
	certs, err := pki.ReadCertificates(filepath.Join(dir, authorityFile), 1)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s holds no KMC; check that its disk is mounted, or make one with 'kmc init'", dir)
	} else if err != nil {
		return nil, err
	}
	return certs[0], nil
}
