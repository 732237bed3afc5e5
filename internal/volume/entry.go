package volume

import (
	"bytes"
	"fmt"
	"math/bits"
	"strings"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/wire"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
	"github.com/holdfast-pdp/holdfast/pkg/hht"
)

// Limits of an entry.
const (
	MaxFileSize   = 1 << 50
	MaxTargetSize = 4096
)

// Kind says what an entry is, and where its content lives.
type Kind byte

// The kinds. The last three are regular files.
const (
	Folder Kind = iota + 1
	Symlink
	Empty
	Small
	Large
)

// IsFile reports whether k is a regular file.
func (k Kind) IsFile() bool { return k >= Empty }

// An Entry is one name in the catalog.
type Entry struct {
	Name string
	Kind Kind
	Attributes
	// Stamp stands for the source's inode and ctime when it was read. Zero means
	// that they can't vouch for the content.
	Stamp uint64
	Size  uint64

	Target string       // Symlink: encoded like a block
	Block  bls.ID       // Small
	Place  hht.Place    // Small
	Root   bplusht.Root // Large
}

// Attributes are what a restore sets besides the content.
type Attributes struct {
	Mode     uint32 // the 12 Unix permission bits
	UID, GID uint32
	Modified Timestamp
}

// A Timestamp is a file's time. Unlike time.Time, it compares with ==.
type Timestamp struct {
	Seconds int64
	Nanos   uint32
}

// TimestampOf converts t.
func TimestampOf(t time.Time) Timestamp { return Timestamp{t.Unix(), uint32(t.Nanosecond())} }

// Time converts t.
func (t Timestamp) Time() time.Time { return time.Unix(t.Seconds, int64(t.Nanos)) }

// Item encodes e for the catalog.
func (e *Entry) Item() bplusht.Item {
	it := bplusht.Item{Key: Key(e.Name), Bytes: e.Size}
	b := wire.AppendInt([]byte{byte(e.Kind)}, e.Modified.Seconds)
	for _, v := range [...]uint32{e.Modified.Nanos, e.Mode, e.UID, e.GID} {
		b = wire.AppendUint(b, uint64(v))
	}
	b = wire.AppendUint(b, e.Stamp)
	switch e.Kind {
	case Symlink:
		b = wire.AppendBytes(b, e.Target)
	case Small:
		// Reversed, a short path is a small number.
		b, it.Small = wire.AppendUint(append(b, e.Block[:]...), bits.Reverse64(uint64(e.Place))), 1
	case Large:
		b, it.Blocks = appendRoot(b, e.Root), e.Root.Blocks
	case Folder, Empty:
	}
	it.Value = b
	return it
}

// ParseEntry decodes an item of the catalog.
func ParseEntry(it bplusht.Item) (Entry, error) {
	r := wire.NewReader(it.Value)
	e := Entry{Name: NameOf(it.Key), Kind: Kind(r.Byte()), Size: it.Bytes}
	e.Modified = Timestamp{r.Int(), uint32(r.UintMax(999_999_999))}
	e.Mode, e.UID, e.GID, e.Stamp = uint32(r.UintMax(0o7777)), readUint32(r), readUint32(r), r.Uint()

	want := bplusht.Sums{Items: 1}
	switch e.Kind {
	case Folder, Empty:
	case Symlink:
		e.Target = string(r.Bytes(MaxTargetSize + BlockOverhead))
	case Small:
		e.Block, e.Place = r.Hash(), hht.Place(bits.Reverse64(r.Uint()))
		want.Small, want.Bytes = 1, min(max(e.Size, 1), MaxBlockSize)
	case Large:
		readRoot(r, &e.Root)
		want.Blocks, want.Bytes = e.Root.Blocks, min(max(e.Root.Bytes, 1), MaxFileSize)
		if e.Root.Bytes != e.Size {
			r.Fail("the size is not that of the file's tree")
		}
	default:
		r.Fail("unknown kind %d", e.Kind)
	}
	if it.Sums() != want {
		r.Fail("the sums do not match the entry")
	}
	if err := CheckName(e.Name); err != nil || strings.Contains(it.Key, "/") {
		r.Fail("not a name")
	}
	if err := r.Close(); err != nil {
		return Entry{}, fmt.Errorf("catalog entry %.80q: %w", e.Name, err)
	}
	return e, nil
}

// A Leaf is a piece of a large file: one block, or a hole of any length.
type Leaf struct {
	Pieces Pieces
	Length uint64
	Epoch  uint32 // of the key that tagged the block
}

// IsHole reports whether l stands for zeros that are not stored.
func (l Leaf) IsHole() bool { return l.Pieces == "" }

// Item encodes l for a file's tree. The value is the epoch and the ids.
func (l Leaf) Item() bplusht.Item {
	if l.IsHole() {
		return bplusht.Item{Bytes: l.Length}
	}
	return bplusht.Item{Value: append(wire.AppendUint(nil, uint64(l.Epoch)), l.Pieces...), Bytes: l.Length, Blocks: 1}
}

// ParseLeaf decodes an item of a file's tree.
func ParseLeaf(it bplusht.Item) (Leaf, error) {
	l := Leaf{Length: it.Bytes}
	r := wire.NewReader(it.Value)
	l.Epoch, l.Pieces = uint32(r.UintMax(MaxEpoch)), Pieces(r.Rest())
	want := l.Item()
	if it.Key != "" || !bytes.Equal(it.Value, want.Value) || it.Sums() != want.Sums() ||
		l.Length == 0 || !l.IsHole() && l.Length > MaxLeafSize || len(l.Pieces)%idSize != 0 || l.Pieces.Len() > MaxShards || l.Pieces.hasZero() {
		return Leaf{}, fmt.Errorf("a file's leaf: %w", wire.ErrMalformed)
	}
	return l, nil
}
