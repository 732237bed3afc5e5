//go:build unix

package test

import (
	"bytes"
	"path/filepath"
	"slices"
	"testing"

	"go.etcd.io/bbolt"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/boltdb"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/memfile"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
	"github.com/holdfast-pdp/holdfast/test/rig"
)

const tagSize = len(bls.Tag{})

// firstPieces returns a node's pieces of the image's first three blocks, as an upload has them.
func (s *spread) firstPieces(node *rig.Server) (blocks []*pb.Block) {
	Check(s.t, node.Inspect(func(v store.Volume) error {
		e := Must(volume.OpenIndex(v, &Must(v.Latest()).Head).Lookup("d/vm/image"))
		for leaf, err := range volume.Leaves(bplusht.Open(v, e.Root, 0), 0, 3) {
			Check(s.t, err)
			id := leaf.Pieces.At(Must(v.Placement()).Piece)
			data, tag, err := v.Block(id, nil)
			Check(s.t, err)
			blocks = append(blocks, &pb.Block{Data: data, Tag: tag[:], AllTags: Must(v.AllTags(id))})
		}
		return nil
	}))
	return blocks
}

// falsifyTag makes a node hand out, for those three blocks, the tag of one piece as that of another.
func (s *spread) falsifyTag(node *rig.Server, of, with int) {
	blocks := s.firstPieces(node)
	Check(s.t, node.Stop())
	db := Must(bbolt.Open(filepath.Join(node.Dir, "index.db"), 0o600, nil))
	Check(s.t, db.Update(func(tx *bbolt.Tx) error {
		records := boltdb.Bucket(tx, "volumes", "acme/default", "blocks")
		for _, b := range blocks {
			id := bls.NewBlock(b.GetData()).ID()
			record := Must(boltdb.Get(records, id[:]))
			list := record[len(record)-len(b.GetAllTags()):]
			copy(list[of*tagSize:], list[with*tagSize:][:tagSize])
			Check(s.t, boltdb.Put(records, id[:], record))
		}
		return nil
	}))
	Check(s.t, db.Close())
	s.start(node)
}

func TestAnUploadCannotSpoilTheTagsOfOtherPieces(t *testing.T) {
	s := startSpread(t, 3, "2+1")
	good := s.firstPieces(s.Nodes[0])[0]
	own, second, third := good.GetTag(), good.GetAllTags()[tagSize:2*tagSize], good.GetAllTags()[2*tagSize:]
	for name, c := range map[string]struct {
		list []byte
		want codes.Code
	}{
		"too few":             {slices.Concat(own, second), codes.InvalidArgument},
		"too many":            {slices.Concat(own, second, third, third), codes.InvalidArgument},
		"a part of a tag":     {slices.Concat(own, second, third[1:]), codes.InvalidArgument},
		"not its own":         {slices.Concat(second, second, third), codes.InvalidArgument},
		"no points":           {slices.Concat(own, memfile.Random(1, 2*tagSize)), codes.InvalidArgument},
		"none":                {nil, codes.OK},
		"false, but possible": {slices.Concat(own, third, second), codes.OK},
	} {
		stream := Must(pb.NewStorageServiceClient(s.asTenant(s.Nodes[0])).Upload(t.Context()))
		Check(t, stream.Send(&pb.UploadRequest{Volume: defaultVolume, Blocks: []*pb.Block{{Data: good.GetData(), Tag: own, AllTags: c.list}}}))
		if _, err := stream.CloseAndRecv(); status.Code(err) != c.want {
			t.Errorf("%s: the upload ends with %v", name, err)
		}
		if !bytes.Equal(s.firstPieces(s.Nodes[0])[0].GetAllTags(), good.GetAllTags()) {
			t.Errorf("%s: the stored tags were replaced", name)
		}
	}
}

// Each list that the new node is offered has its own tag right, and another one wrong.
func TestANodeStoresNoFalseTagOfAnotherPiece(t *testing.T) {
	for _, how := range []string{"rebuild", "replace"} {
		t.Run(how, func(t *testing.T) {
			s := startSpread(t, 3, "2+1")
			want := s.firstPieces(s.Nodes[2])
			s.falsifyTag(s.Nodes[0], 1, 0)
			s.falsifyTag(s.Nodes[1], 0, 1)
			node := s.Nodes[2]
			if how == "rebuild" {
				Check(t, node.Destroy())
				Check(t, s.Enrol(t.Context(), node))
			} else {
				s.falsifyTag(node, 0, 2)
				node = Must(s.AddNode(t.Context()))
				s.operator(0, "replace", "node-3", node.Name())
			}
			s.awaitProof()
			for i, got := range s.firstPieces(node) {
				if !bytes.Equal(got.GetAllTags(), want[i].GetAllTags()) {
					t.Errorf("block %d is stored with a false tag", i)
				}
			}
		})
	}
}
