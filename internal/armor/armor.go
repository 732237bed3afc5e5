// Package armor writes secrets as one line of text that survives being copied
// by hand: "holdfast-KIND-1-", then base32 of the secret and a checksum.
package armor

import (
	"bytes"
	"encoding/base32"
	"fmt"
	"strings"
	"unicode"

	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/durable"
	"github.com/holdfast-pdp/holdfast/internal/textfile"
)

// A Kind keeps one sort of secret from being taken for another.
type Kind string

// The kinds.
const (
	Token     Kind = "token"
	TenantKey Kind = "tenant-key"
	MasterKey Kind = "master-key"
)

const (
	version      = "1"
	checksumSize = 6
)

var encoding = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

func (k Kind) prefix() string { return "holdfast-" + string(k) + "-" }

func (k Kind) checksum(secret []byte) []byte {
	sum := digest.Checksum.Sum(append([]byte(k.prefix()), secret...))
	return sum[:checksumSize]
}

// Encode returns the text of secret.
func (k Kind) Encode(secret []byte) string {
	return k.prefix() + version + "-" + encoding.EncodeToString(append(bytes.Clone(secret), k.checksum(secret)...))
}

// Decode returns the secret of size bytes in text. It ignores letter case, white
// space and quotes. Its errors never quote the text.
func (k Kind) Decode(text string, size int) ([]byte, error) {
	text = strings.Map(func(r rune) rune {
		if textfile.IsBlank(r) || unicode.Is(unicode.Quotation_Mark, r) {
			return -1
		}
		return unicode.ToLower(r)
	}, text)
	rest, ok := strings.CutPrefix(text, k.prefix())
	if !ok {
		return nil, fmt.Errorf("this is not a %s, which begins with %q", k, k.prefix())
	}
	if rest, ok = strings.CutPrefix(rest, version+"-"); !ok {
		return nil, fmt.Errorf("the %s is not of format version %s; upgrade Holdfast", k, version)
	}
	b, err := encoding.DecodeString(rest)
	if err != nil || len(b) != size+checksumSize || !bytes.Equal(b[size:], k.checksum(b[:size])) {
		return nil, fmt.Errorf("the %s is cut short or mistyped; copy it again, whole and alone", k)
	}
	return b[:size], nil
}

// ReadKey reads a file that holds a 32-byte secret.
func (k Kind) ReadKey(path string) (key [32]byte, _ error) {
	text, err := textfile.Read(path)
	if err != nil {
		return key, err
	}
	b, err := k.Decode(text, len(key))
	if err != nil {
		return key, fmt.Errorf("%s: %w", path, err)
	}
	return [32]byte(b), nil
}

// WriteKey writes a file that only its owner can read.
func (k Kind) WriteKey(path string, key [32]byte) error {
	return durable.WriteFile(path, []byte(k.Encode(key[:])+"\n"))
}
