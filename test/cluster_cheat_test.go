//go:build unix

package test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/holdfast-pdp/holdfast/internal/armor"
	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/erasure"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
	"github.com/holdfast-pdp/holdfast/pkg/hht"
	"github.com/holdfast-pdp/holdfast/test/rig"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
)

var defaultVolume = &pb.VolumeRef{Tenant: "acme", Volume: "default"}

func (s *spread) asTenant(node *rig.Server) *grpc.ClientConn {
	return Dial(s.t, node.Address, Must(pki.Load(s.DirOf("tvm-agent"))).ClientTLS(pki.Party{Role: pki.Server}))
}

func (s *spread) upload(node *rig.Server, req *pb.UploadRequest) {
	stream := Must(pb.NewStorageServiceClient(s.asTenant(node)).Upload(s.t.Context()))
	Check(s.t, stream.Send(req))
	Must(stream.CloseAndRecv())
}

func TestAFalseTagFromAPeerIsNotTaken(t *testing.T) {
	s := startSpread(t, 3, "2+1")
	// Node 1 has false tags for its own piece and for that of node 3.
	s.falsifyTag(s.Nodes[0], 2, 0)
	s.falsifyTag(s.Nodes[0], 0, 1)

	Check(t, s.Nodes[2].Destroy())
	Check(t, s.Enrol(t.Context(), s.Nodes[2]))
	s.awaitProof()
	s.operator(0, "replace", "node-1", Must(s.AddNode(t.Context())).Name()) // which first asks node 1 alone
	s.requireVerdicts(0, "iii")

	// Only a node of the cluster gets pieces, not any server of the same KMC.
	outsider := s.DirOf("outsider")
	token := Must(pki.ParseToken(Must(s.Token(t.Context(), "server", "outsider"))))
	Check(t, os.Mkdir(outsider, 0o700))
	identity, _, err := transport.Enroll(t.Context(), outsider, s.KMC.Address, token, nil)
	Check(t, err)
	for _, conn := range []*grpc.ClientConn{s.asTenant(s.Nodes[0]), Dial(t, s.Nodes[1].Address, identity.ClientTLS(pki.Party{Role: pki.Server}))} {
		stream := Must(pb.NewClusterServiceClient(conn).GetPieces(t.Context(), &pb.GetPiecesRequest{Volume: defaultVolume}))
		if _, err := stream.Recv(); status.Code(err) != codes.PermissionDenied {
			t.Errorf("asking for pieces gives %v", err)
		}
	}
}

// The tenant has node 2 rebuild a piece whose bytes name one key, with a tag of the other.
func TestATenantCannotFrameANodeThroughARebuild(t *testing.T) {
	s := startSpread(t, 2, "1+1")
	s.agent(0, "rotate-keys")
	key := bls.NewSecretKey(Must(armor.TenantKey.ReadKeys(filepath.Join(s.DirOf("tvm-agent"), "tenant.key")))[1])
	first := pb.NewStorageServiceClient(s.asTenant(s.Nodes[0]))
	next := Must(volume.ParseHead(Must(first.GetHeads(t.Context(), &pb.GetHeadsRequest{Volume: defaultVolume})).GetHeads()[0])).Next(time.Now(), volume.Change{})

	pieces := erasure.New(next.Params.Shards).Cut([]byte("\x00\x01\x00content"))
	pieces[0][1] = 2
	own, other := bls.NewBlock(pieces[0]), bls.NewBlock(pieces[1])
	ownTag, otherTag := Must(key.Tags(own))[0], Must(key.Tags(other))[0]
	req := &pb.UploadRequest{Volume: defaultVolume, Blocks: []*pb.Block{{Data: own.Bytes(), Tag: ownTag[:], AllTags: slices.Concat(ownTag[:], otherTag[:])}}}
	keep := func(_ digest.Hash, node []byte) error {
		req.Nodes = append(req.Nodes, node)
		return nil
	}
	next.Catalog, next.Small = bplusht.Root{}, hht.Root{}
	tree, index := bplusht.Open(nil, bplusht.Root{}, next.Params.FileOrder), volume.OpenIndex(nil, &next)
	Check(t, tree.Insert(0, volume.Leaf{Length: 7, Epoch: 2, Pieces: volume.PiecesOf(own.ID(), other.ID())}.Item()))
	Check(t, errors.Join(index.Put(volume.Entry{Name: "f", Kind: volume.Large, Size: 7, Root: Must(tree.Flush(keep))}), index.Flush(&next, keep)))
	s.upload(s.Nodes[0], req)

	// No head is decided for nodes that don't hold the volume.
	commit := &pb.CommitRequest{Head: Must(next.Sign(key)).Bytes, Ready: []string{"node-9"}}
	if _, err := first.Commit(t.Context(), commit); status.Code(err) != codes.Unavailable {
		t.Fatalf("the commit gives %v", err)
	}
	commit.Ready = []string{"node-1"}
	Must(first.Commit(t.Context(), commit))
	s.await("node 2 has given up", func(status rig.Status) bool { return status.Volumes[0].Nodes[1].Error != "" })
	s.requireVerdicts(4, "iu")
	s.checkStores(s.Nodes[1])
}

func TestShortDeadlinesDoNotCutANodeOff(t *testing.T) {
	s := startSpread(t, 2, "1+1")
	conn := s.asTenant(s.Nodes[0])
	for i := range 300 {
		ctx, cancel := context.WithTimeout(t.Context(), time.Duration(50+i%60*20)*time.Microsecond)
		_, _ = pb.NewClusterServiceClient(conn).GetPlacement(ctx, &pb.GetPlacementRequest{}) // it is meant to fail
		cancel()
		if Must(pb.NewStorageServiceClient(conn).GetHeads(t.Context(), &pb.GetHeadsRequest{Volume: defaultVolume})).GetDecision() == nil {
			t.Fatalf("after %d calls, the node does without etcd", i)
		}
	}
}

func TestANodeSurvivesHostileRequests(t *testing.T) {
	s := startSpread(t, 2, "1+1")
	good := map[string][]proto.Message{
		"GetPlacement": {&pb.GetPlacementRequest{Volume: defaultVolume}},
		"Place":        {&pb.PlaceRequest{Volume: defaultVolume, DataShards: 1, ParityShards: 1}},
		"GetPieces":    {&pb.GetPiecesRequest{Volume: defaultVolume, Ids: [][]byte{make([]byte, 32)}}},
		"GetPowers":    {&pb.GetPowersRequest{Tenant: "acme", KeyEpoch: 1}},
	}
	peer := Dial(t, s.Nodes[0].Address, Must(pki.Load(s.Nodes[1].Dir)).ClientTLS(pki.Party{Role: pki.Server}))
	for _, conn := range []*grpc.ClientConn{s.asTenant(s.Nodes[0]), peer} {
		Hammer(t, conn, pb.ClusterService_ServiceDesc, good)
	}
	s.requireVerdicts(0, "ii")
}
