package cluster

import (
	"strings"
	"testing"
)

func TestAPlacementCarriesNoPadding(t *testing.T) {
	const rest = `","generation":1,"data":1,"holders":["a","b"]`
	padding := strings.Repeat("x", 1<<20)
	if _, err := ParsePlacement([]byte(`{"id":"` + padding + rest + `}`)); err == nil {
		t.Error("a padded id is taken")
	}
	p, err := ParsePlacement([]byte(`{"id":"A` + rest + `,"extra":"` + padding + `"}`))
	if err != nil {
		t.Fatal(err)
	}
	if got := string(p.Encode()); got != `{"id":"A`+rest+`}` {
		t.Errorf("it is passed on as %.100s", got)
	}
}
