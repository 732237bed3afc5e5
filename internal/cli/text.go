package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"golang.org/x/text/unicode/norm"
)

// Name returns a file's name for a terminal. One that could be misread, or could
// drive the terminal, is quoted with Go's escapes. So is one that looks like
// another spelling of itself.
func Name(name string) string {
	if !norm.NFC.IsNormalString(name) {
		return strconv.QuoteToASCII(name)
	}
	quoted := strconv.Quote(name)
	if quoted[1:len(quoted)-1] != name || name != strings.TrimSpace(name) || strings.HasPrefix(name, "-") || name == "" {
		return quoted
	}
	return name
}

// Line returns a message as one line with no control characters. Messages carry
// paths, and words of a server that is not trusted.
func Line(message string) string {
	message = strings.NewReplacer("\n\n", " ", "\n\t", " ").Replace(strings.TrimSpace(message))
	return escape(message, func(r rune) bool { return !strconv.IsPrint(r) })
}

// escape replaces invalid UTF-8, and the runes for which needed is true.
func escape(text string, needed func(rune) bool) string {
	var out strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		if r == utf8.RuneError && size == 1 || needed(r) {
			out.WriteString(strings.Trim(strconv.Quote(text[:size]), `"`))
		} else {
			out.WriteString(text[:size])
		}
		text = text[size:]
	}
	return out.String()
}

// JSONText returns text as a JSON string can hold it. If text is not UTF-8, the
// string has escapes such as \xff, and exact has the bytes.
func JSONText(text string) (shown string, exact []byte) {
	if utf8.ValidString(text) {
		return text, nil
	}
	return escape(text, func(rune) bool { return false }), []byte(text)
}

// A JSONName is a name in a JSON object.
type JSONName struct {
	Name  string `json:"name"`
	Exact []byte `json:"name_base64,omitempty"`
}

// NameInJSON returns the fields for a name.
func NameInJSON(name string) (n JSONName) {
	n.Name, n.Exact = JSONText(name)
	return n
}

// Bytes undoes NameInJSON.
func (n JSONName) Bytes() string { return cmp.Or(string(n.Exact), n.Name) }

// PrintJSON writes one value on one line.
func PrintJSON(w io.Writer, value any) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

// Bytes returns a size for people.
func Bytes(n uint64) string { return humanize.IBytes(n) }

// Count returns "1 block" or "8,192 blocks".
func Count(n uint64, noun string) string {
	switch stem, y := strings.CutSuffix(noun, "y"); {
	case n == 1:
	case y:
		noun = stem + "ies"
	default:
		noun += "s"
	}
	return Number(n) + " " + noun
}

// Number returns n with its thousands marked.
func Number(n uint64) string { return humanize.Comma(int64(n)) }

// Range returns a range of a file for people.
func Range(offset, length uint64) string {
	return fmt.Sprintf("bytes %d to %d (%s)", offset, offset+length-1, Bytes(length))
}
