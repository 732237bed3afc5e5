package hht_test

import (
	"fmt"
	"log"

	"github.com/holdfast-pdp/holdfast/pkg/hht"
)

type pages map[hht.Hash][]byte

func (p pages) Node(h hht.Hash) ([]byte, error) { return p[h], nil }

func Example() {
	server := pages{}
	tree, places, err := hht.Build(server, []hht.File{
		{Name: "etc/passwd", Weight: 6}, {Name: "etc/hosts", Weight: 2},
		{Name: "etc/motd", Weight: 1}, {Name: "etc/issue", Weight: 1},
	})
	if err != nil {
		log.Fatal(err)
	}
	root, err := tree.Flush(func(h hht.Hash, page []byte) error {
		server[h] = page
		return nil
	})
	if err != nil {
		log.Fatal(err)
	}

	proof, _, err := hht.Prove(server, root, places)
	if err != nil {
		log.Fatal(err)
	}
	opening, err := hht.Check(proof, root, places)
	if err != nil {
		log.Fatal(err)
	}
	for _, place := range places {
		fmt.Println(opening.Leaves[place].Name, "at depth", opening.Leaves[place].Depth)
	}
	// Output:
	// etc/passwd at depth 1
	// etc/hosts at depth 2
	// etc/motd at depth 3
	// etc/issue at depth 3
}
