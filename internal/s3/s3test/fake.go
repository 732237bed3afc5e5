// Package s3test gives tests an S3 store in their own process, and a proxy that counts
// and spoils the requests to any store.
package s3test

import (
	"crypto/md5" //nolint:gosec // S3's checksum
	"encoding/base64"
	"encoding/xml"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"
)

// The only bucket of a Fake, and the keys that tests use.
const (
	BucketName  = "blocks"
	AccessKeyID = "HOLDFASTTESTKEY"
	Secret      = "not/a+secret/only0for0tests"
)

// pageSize is less than a client asks for, which S3 allows.
const pageSize = 300

// A Fake is a store in memory. It looks at a request's key id, and not at its signature.
type Fake struct {
	mu      sync.Mutex
	objects map[string][]byte
	rot     map[string]rot // by key, until the object is written again
}

// Refuse answers with an S3 error.
func Refuse(w http.ResponseWriter, status int, code string) {
	w.Header().Set("Content-Type", "application/xml")
	w.WriteHeader(status)
	fmt.Fprintf(w, "<Error><Code>%s</Code></Error>", code)
}

func (f *Fake) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	bucket, key, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/")
	body, err := io.ReadAll(r.Body)
	sum := md5.Sum(body) //nolint:gosec // as at the import
	f.mu.Lock()
	defer f.mu.Unlock()
	switch object, found := f.objects[key]; {
	case !strings.Contains(r.Header.Get("Authorization"), "Credential="+AccessKeyID+"/"):
		Refuse(w, http.StatusForbidden, "InvalidAccessKeyId")
	case bucket != BucketName:
		Refuse(w, http.StatusNotFound, "NoSuchBucket")
	case key == "" && r.URL.Query().Get("list-type") == "2":
		f.list(w, r)
	case key == "":
		Refuse(w, http.StatusBadRequest, "NotImplemented")
	case r.Method == http.MethodPut && (err != nil || r.Header.Get("Content-Md5") != base64.StdEncoding.EncodeToString(sum[:])):
		Refuse(w, http.StatusBadRequest, "BadDigest")
	case r.Method == http.MethodPut:
		if f.objects == nil {
			f.objects = map[string][]byte{}
		}
		f.objects[key] = body
		delete(f.rot, key)
		w.Header().Set("ETag", fmt.Sprintf(`"%x"`, sum))
	case f.rot[key].metadata:
		Refuse(w, http.StatusInternalServerError, "InternalError")
	case r.Method == http.MethodDelete:
		delete(f.objects, key)
		delete(f.rot, key)
		w.WriteHeader(http.StatusNoContent)
	case !found:
		Refuse(w, http.StatusNotFound, "NoSuchKey")
	default:
		// After a failed read, net/http closes the connection in the middle of the body.
		w.Header().Set("Content-Type", "application/octet-stream")
		http.ServeContent(w, r, "", time.Now(), f.rot[key].reader(object))
	}
}

func (f *Fake) list(w http.ResponseWriter, r *http.Request) {
	type entry struct {
		Key  string
		Size int
	}
	var result struct {
		XMLName               xml.Name `xml:"ListBucketResult"`
		Contents              []entry
		IsTruncated           bool
		NextContinuationToken string
	}
	query := r.URL.Query()
	for _, key := range slices.Sorted(maps.Keys(f.objects)) {
		if f.rot[key].metadata || !strings.HasPrefix(key, query.Get("prefix")) || key <= max(query.Get("start-after"), query.Get("continuation-token")) {
			continue
		}
		if result.IsTruncated = len(result.Contents) == pageSize; result.IsTruncated {
			result.NextContinuationToken = result.Contents[pageSize-1].Key
			break
		}
		result.Contents = append(result.Contents, entry{key, len(f.objects[key])})
	}
	_ = xml.NewEncoder(w).Encode(result) // the client has gone
}
