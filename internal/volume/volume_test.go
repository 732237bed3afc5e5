package volume_test

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/property"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/internal/volume/volumetest"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
	"github.com/holdfast-pdp/holdfast/pkg/hht"
)

var key = bls.NewSecretKey([32]byte{1})

func TestEveryByteOfAHeadIsSigned(t *testing.T) {
	v := volumetest.New(key, "acme", "default").Small("a").Large("b", 2).Commit()
	first := v.Head
	head := v.Commit().Head
	if head.Verify(key.Public()) != nil || !head.Follows(first) || first.Follows(head) {
		t.Fatal("a good head fails")
	}
	for i := range head.Bytes {
		b := slices.Clone(head.Bytes)
		b[i] ^= 1
		if altered, err := volume.ParseHead(b); err == nil && altered.Verify(key.Public()) == nil {
			t.Errorf("byte %d can be changed", i)
		}
		if _, err := volume.ParseHead(b[:i]); err == nil {
			t.Errorf("%d bytes pass for a head", i)
		}
	}
	body := head.Bytes[:len(head.Bytes)-bls.SignatureSize]
	other, err := volume.ParseHead(slices.Concat(body, key.Sign("holdfast v1 something else", body)))
	if err != nil || other.Verify(key.Public()) == nil {
		t.Errorf("a signature from another domain passes (%v)", err)
	}
}

func TestCleanName(t *testing.T) {
	for typed, want := range map[string]string{
		"./docs/": "docs", "/a//b": "a/b", "-rf": "-rf", "a\nb\xff": "a\nb\xff", "a /b": "a /b", "...": "...",
		"": "", ".": "", "/": "", "a/../b": "", "a\x00b": "", strings.Repeat("x", 4097): "",
	} {
		if got, err := volume.CleanName(typed); (err == nil) != (want != "") || err == nil && got != want {
			t.Errorf("CleanName(%.20q) = %.20q, %v", typed, got, err)
		}
	}
}

func TestMalformedItems(t *testing.T) {
	small := volume.Entry{Name: "a", Kind: volume.Small, Size: 1}
	large := volume.Entry{Name: "a", Kind: volume.Large, Size: 9, Root: bplusht.Root{Height: 1, Sums: bplusht.Sums{Items: 1, Bytes: 9, Blocks: 1}}}
	for _, e := range []volume.Entry{small, large} {
		if got, err := volume.ParseEntry(e.Item()); got != e {
			t.Fatalf("round trip: %v, %v", got, err)
		}
		for name, spoil := range map[string]func(*bplusht.Item){
			"climbs out":   func(it *bplusht.Item) { it.Key = "..\x00x" },
			"absolute":     func(it *bplusht.Item) { it.Key = "\x00etc" },
			"slash in key": func(it *bplusht.Item) { it.Key = "a/b" },
			"false blocks": func(it *bplusht.Item) { it.Blocks++ },
			"false small":  func(it *bplusht.Item) { it.Small++ },
			"false size":   func(it *bplusht.Item) { it.Bytes = 0 },
			"unknown kind": func(it *bplusht.Item) { it.Value[0] = 9 },
		} {
			it := e.Item()
			spoil(&it)
			if _, err := volume.ParseEntry(it); err == nil {
				t.Errorf("kind %d, %s: accepted", e.Kind, name)
			}
		}
	}
	id := bytes.Repeat([]byte{1}, 33)
	for _, it := range []bplusht.Item{
		{}, {Bytes: 1, Blocks: 1}, {Value: id, Bytes: 1}, {Value: id[:32], Bytes: 1, Blocks: 1},
		{Value: make([]byte, 33), Bytes: 1, Blocks: 1}, {Value: id, Bytes: volume.MaxLeafSize + 1, Blocks: 1},
	} {
		if _, err := volume.ParseLeaf(it); err == nil {
			t.Errorf("leaf %+v accepted", it)
		}
	}
}

func TestLinksReachEverything(t *testing.T) {
	v := volumetest.New(key, "acme", "default").Large("big", 30, 4)
	for i := range 100 {
		v.Small(fmt.Sprint("d/", i))
	}
	reached := map[digest.Hash]bool{}
	for queue := v.Commit().Head.Links(); len(queue) > 0; queue = queue[1:] {
		n, err := volume.ParseNode(v.Nodes[queue[0].Hash])
		if err != nil || n.Hash != queue[0].Hash || !bytes.HasPrefix(n.Claim, queue[0].Claim) {
			t.Fatalf("link %x leads to %+v, %v", queue[0], n, err)
		}
		for _, hash := range append(n.Blocks(0), n.Hash) {
			reached[hash] = true
		}
		queue = append(queue, n.Children...)
	}
	if want := len(v.Nodes) + len(v.Blocks); len(reached) != want {
		t.Errorf("reached %d of %d objects", len(reached), want)
	}
}

type nodes map[digest.Hash][]byte

func (n nodes) Node(h digest.Hash) ([]byte, error) { return n[h], nil }

func (n nodes) store(h digest.Hash, b []byte) error {
	n[h] = b
	return nil
}

func TestIndexKeepsBothTreesInStep(t *testing.T) {
	name := rapid.Map(rapid.SliceOfN(rapid.SampledFrom([]string{"a", "a.b", "a\x01", "b", "\xff"}), 1, 3),
		func(parts []string) string { return strings.Join(parts, "/") })
	property.Check(t, func(t *rapid.T) {
		check := func(err error) {
			if err != nil {
				t.Fatal(err)
			}
		}
		src, head, model := nodes{}, volume.Head{Params: volume.Params{CatalogOrder: 3}}, map[string]volume.Entry{}
		x := volume.OpenIndex(src, &head)
		for step := range rapid.IntRange(1, 100).Draw(t, "steps") {
			e := volume.Entry{Name: name.Draw(t, "name"), Kind: volume.Empty}
			switch rapid.IntRange(0, 7).Draw(t, "action") {
			case 0:
				_, err := x.Remove(e.Name)
				check(err)
				maps.DeleteFunc(model, func(n string, _ volume.Entry) bool { return n == e.Name || strings.HasPrefix(n, e.Name+"/") })
				continue
			case 1:
				check(x.Flush(&head, src.store))
			case 2:
				e.Kind = volume.Folder
			default:
				e.Kind, e.Size, e.Block = volume.Small, uint64(step+1), bls.ID{byte(step)}
			}
			underFile := false
			for n, other := range model {
				underFile = underFile || other.Kind != volume.Folder && strings.HasPrefix(e.Name, n+"/")
			}
			if err := x.Put(e); underFile != (err != nil) {
				t.Fatalf("Put(%q): %v", e.Name, err)
			} else if underFile {
				continue
			}
			maps.DeleteFunc(model, func(n string, _ volume.Entry) bool {
				return e.Kind != volume.Folder && strings.HasPrefix(n, e.Name+"/")
			})
			model[e.Name] = e
		}
		check(x.Flush(&head, src.store))

		prefix := name.Draw(t, "prefix")
		compareListing(t, src, &head, prefix[:rapid.IntRange(0, len(prefix)).Draw(t, "cut")], model)
	})
}

func compareListing(t *rapid.T, src nodes, head *volume.Head, prefix string, model map[string]volume.Entry) {
	for e, err := range volume.OpenIndex(src, head).WithPrefix(prefix) {
		if err != nil {
			t.Fatal(err)
		}
		if e.Kind == volume.Small {
			leaf, err := hht.Open(src, head.Small).At(e.Place)
			if err != nil || leaf.Name != e.Name || leaf.Block != e.Block || leaf.Size != e.Size {
				t.Fatalf("%+v has the leaf %+v, %v", e, leaf, err)
			}
		}
		if e.Place = 0; model[e.Name] != e || !strings.HasPrefix(e.Name, prefix) {
			t.Fatalf("listed %+v, want %+v", e, model[e.Name])
		}
		delete(model, e.Name)
	}
	for n := range model {
		if strings.HasPrefix(n, prefix) {
			t.Fatalf("%q is not listed under %q", n, prefix)
		}
	}
	if head.Small.Files != head.Catalog.Small {
		t.Fatalf("%d leaves for %d small files", head.Small.Files, head.Catalog.Small)
	}
}
