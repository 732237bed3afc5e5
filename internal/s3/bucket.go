// Package s3 reads and writes the objects under one prefix of an S3-compatible store. It
// speaks to the configured endpoint and no other, and it tells an object that the store
// says is absent, which is a result, from a failure to find out, which is an error.
package s3

import (
	"bytes"
	"cmp"
	"context"
	"crypto/md5" //nolint:gosec // the checksum that every store verifies
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"

	"github.com/holdfast-pdp/holdfast/internal/s3/unreadable"
)

// keysPerPage is the most that S3 lists in one answer.
const keysPerPage = 1000

// A Bucket is the objects under a prefix. It is safe for concurrent use.
type Bucket struct {
	config      Config
	client      *minio.Core
	attemptWait time.Duration
}

// New returns a bucket. It sends no request.
func New(config Config) (*Bucket, error) {
	c := config.Credentials
	if c.AccessKeyID == "" || c.SecretAccessKey == "" { // minio-go would go on without signing
		return nil, errors.New("both an access key id and a secret access key are needed")
	}
	client, err := minio.NewCore(config.Endpoint.Host, &minio.Options{
		Creds:  credentials.NewStaticV4(c.AccessKeyID, c.SecretAccessKey, c.SessionToken),
		Secure: config.Endpoint.Scheme == "https", Transport: newGuard(config), BucketLookup: minio.BucketLookupPath, MaxRetries: 1,
		// With a region, minio-go does not ask where the bucket is.
		Region: cmp.Or(config.Region, s3utils.GetRegionFromURL(*config.Endpoint), "us-east-1"),
	})
	if err != nil {
		return nil, fmt.Errorf("the endpoint %s: %w", config.Endpoint, err)
	}
	client.SetS3EnableDualstack(strings.Contains(config.Endpoint.Host, ".dualstack."))
	return &Bucket{config, client, attemptWait}, nil
}

// String returns s3://BUCKET/PREFIX.
func (b *Bucket) String() string { return b.config.Location.String() }

// Put stores an object, in one request, so that no half of one is ever left. The store
// checks the bytes before it agrees. If it is full, the error wraps syscall.EDQUOT.
func (b *Bucket) Put(ctx context.Context, name string, data []byte) error {
	checksum, signed := md5.Sum(data), sha256.Sum256(data) //nolint:gosec // as at the import
	return b.retry(ctx, "writing", name, len(data), func(ctx context.Context) error {
		info, err := b.client.PutObject(ctx, b.config.Location.Bucket, b.config.Location.key(name), bytes.NewReader(data), int64(len(data)),
			base64.StdEncoding.EncodeToString(checksum[:]), hex.EncodeToString(signed[:]),
			minio.PutObjectOptions{DisableContentSha256: true}) // which only turns off signing in chunks
		if err == nil && info.ETag == "" { // a web server may say 200 to anything
			return errNotS3
		}
		return err
	})
}

// ReadAt fills into, which must not be empty, from an offset of an object. It reads less
// without an error only if the store says that the object ends there, or is absent.
func (b *Bucket) ReadAt(ctx context.Context, name string, offset int64, into []byte) (int, error) {
	return b.readAt(ctx, mayPass, name, offset, into)
}

// TryReadAt is ReadAt, but does not try again after a failure that rot could have caused.
func (b *Bucket) TryReadAt(ctx context.Context, name string, offset int64, into []byte) (int, error) {
	again := func(err error) bool { return mayPass(err) && !unreadable.IsSymptom(err) }
	return b.readAt(ctx, again, name, offset, into)
}

func (b *Bucket) readAt(ctx context.Context, again func(error) bool, name string, offset int64, into []byte) (n int, _ error) {
	var options minio.GetObjectOptions
	if err := options.SetRange(offset, offset+int64(len(into))-1); err != nil {
		return 0, err
	}
	err := b.retryIf(ctx, again, "reading", name, len(into), func(ctx context.Context) error {
		n = 0
		start := time.Now()
		body, info, header, err := b.client.GetObject(ctx, b.config.Location.Bucket, b.config.Location.key(name), options)
		if refusal := minio.ToErrorResponse(err); refusal.Code == minio.NoSuchKey || refusal.StatusCode == http.StatusRequestedRangeNotSatisfiable {
			return nil
		} else if err != nil {
			return b.markRefusal(err, start)
		}
		defer body.Close()
		length, err := promised(header.Get("Content-Range"), info.Size, offset, int64(len(into)))
		if err != nil {
			return err
		}
		n, err = io.ReadFull(body, into[:length])
		return markCut(ctx, err)
	})
	return n, err
}

// promised returns how many of the wanted bytes an answer holds, by its headers.
func promised(contentRange string, contentLength, offset, want int64) (int64, error) {
	// A store may send the whole object in place of a range that covers it, or lies past it.
	if contentRange == "" && contentLength >= 0 && (offset == 0 && contentLength <= want || contentLength <= offset) {
		return max(0, contentLength-offset), nil
	}
	var first, last, size int64
	_, err := fmt.Sscanf(contentRange, "bytes %d-%d/%d", &first, &last, &size)
	if err != nil || first != offset || last < first-1 || last != min(offset+want, size)-1 {
		return 0, errors.New("the answer has another range than was asked for")
	}
	return last - first + 1, nil
}

// List calls visit for each object whose name begins with folder and sorts behind after.
func (b *Bucket) List(ctx context.Context, folder, after string, visit func(name string, size int64)) error {
	root := b.config.Location.key("")
	options := minio.ListObjectsOptions{Prefix: root + folder, Recursive: true, FetchOwner: new(false)}
	if after != "" {
		options.StartAfter = root + after
	}
	for {
		var page []minio.ObjectInfo
		err := b.retry(ctx, "listing", folder, 0, func(ctx context.Context) error {
			page = nil
			for object := range b.client.ListObjectsIter(ctx, b.config.Location.Bucket, options) {
				if page = append(page, object); object.Err != nil || len(page) == keysPerPage {
					return object.Err
				}
			}
			return ctx.Err() // at which minio-go ends a listing as if it were complete
		})
		if err != nil {
			return err
		}
		for _, object := range page {
			if object.Key <= options.StartAfter { // the next page would then miss some, or never end
				return fmt.Errorf("the store at %s does not list %s in the order of names, as is needed", b.config.Endpoint, b)
			}
			options.StartAfter = object.Key
			visit(strings.TrimPrefix(object.Key, root), object.Size)
		}
		if len(page) < keysPerPage {
			return nil
		}
	}
}

// Delete removes an object, if it is there.
func (b *Bucket) Delete(ctx context.Context, name string) error {
	return b.retry(ctx, "deleting", name, 0, func(ctx context.Context) error {
		start := time.Now()
		err := b.client.RemoveObject(ctx, b.config.Location.Bucket, b.config.Location.key(name), minio.RemoveObjectOptions{})
		if minio.ToErrorResponse(err).Code == minio.NoSuchKey {
			return nil
		}
		return b.markRefusal(err, start)
	})
}
