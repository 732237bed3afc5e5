package s3

import (
	"bytes"
	"crypto/tls"
	"encoding/xml"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"
)

const (
	connectWait  = 5 * time.Second
	maxIdleConns = 64
	maxErrorBody = 64 << 10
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

// RoundTrip undoes two liberties of minio-go. It replaces an Amazon host by one from its
// own table, and it makes NoSuchKey of any 404, also that of a proxy with no store behind it.
func (g guard) RoundTrip(req *http.Request) (*http.Response, error) {
	if req.URL.Host != g.host {
		if req.Body != nil {
			req.Body.Close()
		}
		return nil, otherHostError{req.URL.Host}
	}
	resp, err := g.next.RoundTrip(req)
	if err != nil || resp.StatusCode != http.StatusNotFound {
		return resp, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxErrorBody))
	var parsed struct {
		XMLName xml.Name `xml:"Error"`
	}
	if err != nil || xml.Unmarshal(body, &parsed) != nil {
		return nil, errNotS3
	}
	resp.Body = io.NopCloser(bytes.NewReader(body))
	return resp, nil
}
