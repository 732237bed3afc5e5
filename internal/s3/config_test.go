package s3

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
)

func (b *Bucket) SetAttemptWait(wait time.Duration) { b.attemptWait = wait }

// In these tables, a result that begins with "!" is a part of the error.
func expect(t *testing.T, input, want string, got any, err error) {
	t.Helper()
	part, fails := strings.CutPrefix(want, "!")
	if fails != (err != nil) || !fails && fmt.Sprint(got) != want || fails && (!strings.Contains(err.Error(), part) || strings.Contains(err.Error(), "hush")) {
		t.Errorf("%q: want %s, got %v, %v", input, want, got, err)
	}
}

func TestLocationsAndEndpoints(t *testing.T) {
	for text, want := range map[string]string{
		"s3://bucket": "s3://bucket", " S3://bucket/a/b-1/ ": "s3://bucket/a/b-1", "s3://bucket/": "s3://bucket",
		"bucket/a": "!s3://BUCKET", "s3://": "!name of a bucket", "s3://id:hush@bucket/a": "!credentials", "s3://id:hush/x@bucket": "!credentials",
		"s3://host:9000/bucket": "!endpoint", "s3://bucket//a": "!single slashes", "s3://bucket/../a": "!prefix", "s3://bucket/a b": "!prefix",
		"s3://bucket/" + strings.Repeat("a", 901): "!900",
	} {
		got, err := ParseLocation(text)
		expect(t, text, want, got, err)
	}
	for text, want := range map[string]string{
		"HTTPS://Store.example:443/": "https://store.example", "  http://127.0.0.1:9000  ": "http://127.0.0.1:9000", "http://[::1]:80": "http://[::1]",
		"store.example": "!https://HOST", "store.example:9000": "!https://HOST", "": "!https://HOST", "ftp://store.example": "!https://HOST",
		"https://id:hush@store.example": "!credentials", "https://store.example/bucket": "!bucket", "https://store.example?key=hush": "!must end",
	} {
		got, err := ParseEndpoint(text)
		expect(t, text, want, got, err)
	}
}

func TestCredentialsFiles(t *testing.T) {
	const plain, both = "[default]\naws_access_key_id = ID\naws_secret_access_key = hush/+=\n", "ID hush/+= "
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(plain, "\n", "\r\n"))
	for text, want := range map[string]string{
		plain: both, utf16: both, "\ufeff" + plain: both,
		"# ours\n\n\t aws_access_key_id\u00a0=ID \u200b\nregion = x\naws_secret_access_key=hush/+= # new": both,
		"export AWS_ACCESS_KEY_ID=\"ID\"\nexport AWS_SECRET_ACCESS_KEY='hush/+='":                         both,
		"HOLDFAST_S3_ACCESS_KEY_ID=ID\nsecret_access_key: hush/+=\naws_session_token = T":                 both + "T",
		"":                                    "!needs the lines",
		"aws_secret_access_key = hush":        "!needs the lines",
		"ID\nhush":                            "!line 1: expected",
		plain + "[other]":                     "!line 4: a second profile",
		plain + "AWS_SECRET_ACCESS_KEY=hush2": "!line 4: this setting is given twice",
		"aws_secret_access_key = “hush”":      "!line 1: the value",
	} {
		path := filepath.Join(t.TempDir(), "credentials")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		c, err := ReadCredentials(path)
		expect(t, text, want, c.AccessKeyID+" "+c.SecretAccessKey+" "+c.SessionToken, err)
		if printed := fmt.Sprintf("%v %+v %#v", c, Config{Credentials: c}, c); strings.Contains(printed, "hush") {
			t.Errorf("the secret is in %s", printed)
		}
	}
}

func TestOnlyTheEndpointIsAsked(t *testing.T) {
	ours := httptest.NewServer(http.NotFoundHandler())
	defer ours.Close()
	other := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("another host was asked") }))
	defer other.Close()
	endpoint, _ := ParseEndpoint(ours.URL)
	req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, other.URL, nil)
	_, err := newGuard(Config{Endpoint: endpoint}).RoundTrip(req) //nolint:bodyclose // there is none
	if _, refused := errors.AsType[otherHostError](err); !refused || mayPass(err) {
		t.Errorf("got %v", err)
	}
}
