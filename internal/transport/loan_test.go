package transport

import (
	"bytes"
	"slices"
	"testing"

	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/memfile"
	"github.com/holdfast-pdp/holdfast/internal/property"
)

func upload(t testing.TB, size int) (*pb.UploadRequest, []byte) {
	m := &pb.UploadRequest{
		Volume: &pb.VolumeRef{Tenant: "acme"}, Nodes: [][]byte{[]byte("node")},
		Blocks: []*pb.Block{{Data: memfile.Random(0, size), Tag: []byte("tag"), AllTags: []byte("all")}, {}, {Data: []byte("x")}},
	}
	b, err := proto.Marshal(m)
	if err != nil {
		t.Fatal(err)
	}
	return m, b
}

func TestOnlyTheBlocksAreLent(t *testing.T) {
	want, encoded := upload(t, 2*bulkFloor)
	var frames mem.BufferSlice
	for frame := range slices.Chunk(encoded, 16<<10) {
		frames = append(frames, mem.SliceBuffer(frame))
	}
	got := new(pb.UploadRequest)
	loan := &Loan{Message: got}
	if err := newCodec().Unmarshal(frames, loan); err != nil || !proto.Equal(got, want) {
		t.Fatalf("the message differs (%v)", err)
	}
	clear(loan.buffer.ReadOnlyData())
	for _, b := range want.GetBlocks() {
		clear(b.GetData())
	}
	if !proto.Equal(got, want) {
		t.Error("a block was copied, or something else was not")
	}
}

func FuzzDecodeInPlace(f *testing.F) {
	_, encoded := upload(f, 10)
	property.Add(f, encoded)
	property.Add(f, slices.Concat(encoded, []byte{0x12, 6, 0x0a, 1, 'a', 0x0a, 1, 'b', 0x10, 5}))
	f.Fuzz(func(t *testing.T, b []byte) {
		for _, got := range []proto.Message{new(pb.UploadRequest), new(pb.GetBlocksResponse)} {
			want := proto.Clone(got)
			errGot, errWant := decodeInPlace(bytes.Clone(b), got), knownFields.Unmarshal(b, want)
			if (errGot == nil) != (errWant == nil) || errGot == nil && !proto.Equal(got, want) {
				t.Fatalf("got %v (%v), want %v (%v)", got, errGot, want, errWant)
			}
		}
	})
}
