package css_test

import (
	"testing"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/memfile"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

func TestASingleServerStoresNoTagsOfOtherPieces(t *testing.T) {
	servers := Start(t, store.Options{})
	c := newTenant(t, servers, "acme")
	v := c.volume("v")
	req := requestOf(v)
	for _, block := range req.Blocks {
		block.AllTags = memfile.Random(1, 5*len(bls.Tag{}))
	}
	Check(t, c.upload(req))
	Check(t, c.commit(v.Head))
	requireClean(t, servers)

	st := Must(store.Open(servers.CSSDir(), store.Options{ReadOnly: true}))
	defer st.Close()
	for id := range v.Blocks {
		if tags := Must(st.Volume(v.Head.ID).AllTags(id)); len(tags) > 0 {
			t.Fatalf("the block %.4x is stored with %d bytes that nobody checked", id, len(tags))
		}
	}
}
