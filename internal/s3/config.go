package s3

import (
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/minio/minio-go/v7/pkg/s3utils"
)

// Config says which bucket to use. Nothing in it has a default that lies elsewhere.
type Config struct {
	Location    Location
	Endpoint    *url.URL
	Credentials Credentials
	// Region goes into signatures. Empty means the one in an Amazon endpoint's name, or
	// else us-east-1, which other stores accept.
	Region string
	// Roots, if set, take the place of the system's certificate authorities.
	Roots *x509.CertPool
	// RetryFor is how long after its first attempt a request may be tried again.
	RetryFor time.Duration
	// AcceptUnreadable is the operator's word that no part of the store is down, so that
	// whatever it fails to read is lost.
	AcceptUnreadable bool
}

// A Location is a bucket, and a prefix in it with no slash at either end.
type Location struct{ Bucket, Prefix string }

// maxPrefix leaves room for our names within the 1,024 bytes of a key.
const maxPrefix = 900

// plainPart has the characters that no store or proxy treats specially in a key.
var plainPart = regexp.MustCompile(`^[A-Za-z0-9_.=-]+$`)

// ParseLocation reads s3://BUCKET/PREFIX. Its errors don't repeat text that may hold a secret.
func ParseLocation(text string) (Location, error) {
	scheme, rest, _ := strings.Cut(strings.TrimSpace(text), "://")
	if !strings.EqualFold(scheme, "s3") {
		return Location{}, errors.New("write it as s3://BUCKET/PREFIX")
	}
	bucket, prefix, _ := strings.Cut(strings.TrimRight(rest, "/"), "/")
	if strings.Contains(rest, "@") || strings.Contains(bucket, ":") {
		return Location{}, errors.New("write it as s3://BUCKET/PREFIX; the endpoint and the credentials have settings of their own")
	}
	if err := s3utils.CheckValidBucketName(bucket); err != nil {
		return Location{}, fmt.Errorf("%.80q is not the name of a bucket: %w", bucket, err)
	}
	for part := range strings.SplitSeq(prefix, "/") {
		if prefix != "" && (!plainPart.MatchString(part) || part == "." || part == ".." || len(prefix) > maxPrefix) {
			return Location{}, fmt.Errorf("the prefix %.80q must be names of letters, digits and _.=- between single slashes, in at most %d bytes", prefix, maxPrefix)
		}
	}
	return Location{bucket, prefix}, nil
}

func (l Location) String() string { return strings.TrimSuffix("s3://"+l.Bucket+"/"+l.Prefix, "/") }

func (l Location) key(name string) string { return strings.TrimPrefix(l.Prefix+"/"+name, "/") }

// ParseEndpoint reads the URL of a store. Its errors don't repeat text that may hold a secret.
func ParseEndpoint(text string) (*url.URL, error) {
	u, err := url.Parse(strings.TrimSpace(text))
	switch {
	case strings.Contains(text, "@"):
		return nil, errors.New("it must not hold credentials; they come from a file or the environment")
	case err != nil || u.Scheme != "https" && u.Scheme != "http" || u.Hostname() == "":
		return nil, errors.New("write it as https://HOST or https://HOST:PORT, or with http:// for a store without TLS")
	case strings.Trim(u.Path, "/") != "" || u.RawQuery != "" || u.Fragment != "":
		return nil, errors.New("it must end after the host and the port; the bucket is no part of it")
	}
	host := strings.TrimSuffix(strings.ToLower(u.Host), map[string]string{"http": ":80", "https": ":443"}[u.Scheme])
	return &url.URL{Scheme: u.Scheme, Host: host}, nil
}
