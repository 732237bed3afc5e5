package bplusht_test

import (
	"fmt"
	"log"

	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
)

type nodes map[bplusht.Hash][]byte

func (n nodes) Node(h bplusht.Hash) ([]byte, error) { return n[h], nil }

func Example() {
	// The owner builds a tree, hands its nodes to a server, and keeps the root.
	server := nodes{}
	tree := bplusht.Open(server, bplusht.Root{}, 3)
	for i, word := range []string{"hold", "fast", "to", "what", "is", "proved"} {
		if err := tree.Insert(uint64(i), bplusht.Item{Value: []byte(word), Bytes: uint64(len(word))}); err != nil {
			log.Fatal(err)
		}
	}
	root, err := tree.Flush(func(h bplusht.Hash, node []byte) error {
		server[h] = node
		return nil
	})
	if err != nil {
		log.Fatal(err)
	}

	// The server proves which item holds byte 11.
	byte11 := func(before, run bplusht.Sums) bool { return before.Bytes <= 11 && 11 < before.Bytes+run.Bytes }
	proof, _, err := bplusht.Prove(server, root, byte11)
	if err != nil {
		log.Fatal(err)
	}
	opening, err := bplusht.Check(proof, root, byte11)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s, from byte %d\n", opening.Items[0].Value, opening.Items[0].Before.Bytes)
	// Output: what, from byte 10
}
