package s3

import (
	"bytes"
	"crypto/tls"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"
)

const (
	connectWait  = 5 * time.Second
	maxIdleConns = 64
	maxXML       = 8 << 20
)

// A guard stands between minio-go and the network.
type guard struct {
	host string
	next *http.Transport
}

// newGuard takes no proxy from the environment. minio-go follows no redirect.
func newGuard(config Config) guard {
	return guard{config.Endpoint.Host, &http.Transport{
		DialContext:         (&net.Dialer{Timeout: connectWait}).DialContext,
		TLSClientConfig:     &tls.Config{RootCAs: config.Roots, MinVersion: tls.VersionTLS12},
		TLSHandshakeTimeout: connectWait,
		MaxIdleConnsPerHost: maxIdleConns,
		IdleConnTimeout:     time.Minute,
		DisableCompression:  true,
	}}
}

// An otherHostError is a request that was not sent.
type otherHostError struct{ host string }

func (e otherHostError) Error() string {
	return fmt.Sprintf("this endpoint and region stand for the host %s; give that as the endpoint, or check the region", e.host)
}

// errHangUp stands for an EOF before the headers, of which minio-go would keep only a text.
var errHangUp = errors.New("the store closed the connection without an answer")

// RoundTrip undoes three liberties of minio-go. It replaces an Amazon host by one from its
// own table. It makes NoSuchKey of any 404, also that of a proxy with no store behind it.
// And it takes any XML for an empty list.
func (g guard) RoundTrip(req *http.Request) (*http.Response, error) {
	if req.URL.Host != g.host {
		if req.Body != nil {
			req.Body.Close()
		}
		return nil, otherHostError{req.URL.Host}
	}
	resp, err := g.next.RoundTrip(req)
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return nil, errHangUp
	case err != nil:
		return nil, err
	case resp.StatusCode == http.StatusNotFound:
		return requireRoot(resp, "Error")
	case resp.StatusCode == http.StatusOK && req.URL.Query().Has("list-type"):
		return requireRoot(resp, "ListBucketResult")
	}
	return resp, nil
}

// requireRoot passes on an answer only if its body is XML with the given root.
func requireRoot(resp *http.Response, root string) (*http.Response, error) {
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxXML))
	if err != nil {
		return nil, err
	}
	var parsed struct{ XMLName xml.Name }
	if xml.Unmarshal(body, &parsed) != nil || parsed.XMLName.Local != root {
		return nil, errNotS3
	}
	resp.Body = io.NopCloser(bytes.NewReader(body))
	return resp, nil
}
