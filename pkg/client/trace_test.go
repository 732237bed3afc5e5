package client_test

import (
	"bytes"
	"testing"

	"go.etcd.io/bbolt"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// sending returns a server that sends other bytes for a tree node than it has.
func sending(node, instead []byte) *cheat {
	hash := Must(volume.ParseNode(node)).Hash
	return &cheat{reply: func(req, resp any) error {
		r, isNodes := resp.(*pb.GetNodesResponse)
		for i := 0; isNodes && i < len(r.Nodes); i++ {
			if bytes.Equal(req.(*pb.GetNodesRequest).Hashes[i], hash[:]) {
				r.Nodes[i] = instead
			}
		}
		return nil
	}}
}

// A walk meets the damage in version 1. Version 2 has the same file.
func TestAServerCannotKeepDamageOutOfTheLatestVersion(t *testing.T) {
	for name, cheatWith := range map[string]func(f *fixture, catalog, fileTree []byte) *cheat{
		"it sends the node that it has called lost": func(f *fixture, _, fileTree []byte) *cheat {
			hash := Must(volume.ParseNode(fileTree)).Hash
			f.editIndex(func(b *bbolt.Bucket) error { return b.Delete(hash[:]) }, "volumes", acme.Path(), "nodes")
			return sending(fileTree, fileTree)
		},
		"it hides the earlier catalog": func(_ *fixture, catalog, _ []byte) *cheat { return sending(catalog, nil) },
	} {
		t.Run(name, func(t *testing.T) {
			f := setUp(t)
			f.put("a", random(1, 4*block))
			var nodes [][]byte
			Must(f.through(onReply(func(r *pb.GetNodesResponse) { nodes = append(nodes, r.Nodes[0]) }), 0).read("a", client.GetOptions{}))
			f.requireVerdict(client.Intact, walking(1))
			f.put("big", random(2, 600*block))
			for i := range uint64(4) {
				f.flip("a", i*block)
			}
			a := f.through(cheatWith(f, nodes[0], nodes[1]), 0)
			if a.requireVerdict(client.Damaged, walking(1)).Version == 2 {
				return // the sample has hit it, as it does once in 150 runs
			}
			a.requireVerdict(client.Damaged, oneBlock)
		})
	}
}
