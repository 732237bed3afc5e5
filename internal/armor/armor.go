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
	// SealedKey is a master key under a passphrase.
	SealedKey Kind = "sealed-master-key"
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
	rest, ok := strings.CutPrefix(clean(text), k.prefix())
	if !ok {
		return nil, k.otherKind()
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

// ReadKeys reads a file that holds one or more 32-byte secrets.
func (k Kind) ReadKeys(path string) (keys [][32]byte, _ error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	parts := strings.Split(clean(text), k.prefix())
	if len(parts) < 2 || parts[0] != "" {
		return nil, fmt.Errorf("%s: %w", path, k.otherKind())
	}
	for _, part := range parts[1:] {
		b, err := k.Decode(k.prefix()+part, 32)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		keys = append(keys, [32]byte(b))
	}
	return keys, nil
}

// WriteKeys writes a file that only its owner can read, with a line for each key.
func (k Kind) WriteKeys(path string, keys ...[32]byte) error {
	var text []byte
	for _, key := range keys {
		text = append(append(text, k.Encode(key[:])...), '\n')
	}
	return durable.WriteFile(path, text)
}

func (k Kind) otherKind() error {
	return fmt.Errorf("this is not a %s, which begins with %q", k, k.prefix())
}

// Holds reports whether text begins like a secret of this kind.
func (k Kind) Holds(text string) bool { return strings.HasPrefix(clean(text), k.prefix()) }

func clean(text string) string {
	return strings.Map(func(r rune) rune {
		if textfile.IsBlank(r) || unicode.Is(unicode.Quotation_Mark, r) {
			return -1
		}
		return unicode.ToLower(r)
	}, text)
}
