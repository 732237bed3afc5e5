package transport

import (
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
)

// A Loan is a message to receive without copying the bytes of its blocks, which at disk speed
// costs as much as hashing them. They lie in a buffer of 1 MiB however short they are, so a
// receiver bounds the loans that it holds.
type Loan struct {
	proto.Message
	buffer mem.Buffer
}

// Loans are given back together.
type Loans []*Loan

// Release ends all use of the blocks' bytes. Without it, they are collected as usual.
func (loans Loans) Release() {
	for _, l := range loans {
		if l.buffer != nil {
			l.buffer.Free()
			l.buffer = nil
		}
	}
}

// decodeInPlace is proto.Unmarshal, but the bytes of blocks stay in b.
func decodeInPlace(b []byte, message proto.Message) (err error) {
	switch m := message.(type) {
	case *pb.GetBlocksResponse:
		m.Blocks, err = decodeBut(b, m, "blocks")
	case *pb.UploadRequest:
		var blocks, data [][]byte
		blocks, err = decodeBut(b, m, "blocks")
		for i := 0; i < len(blocks) && err == nil; i++ {
			block := new(pb.Block)
			if data, err = decodeBut(blocks[i], block, "data"); len(data) > 0 {
				block.Data = data[len(data)-1]
			}
			m.Blocks = append(m.Blocks, block)
		}
	default:
		err = knownFields.Unmarshal(b, message)
	}
	return err
}

// decodeBut decodes all but one field, and returns that one's values.
func decodeBut(b []byte, m proto.Message, field protoreflect.Name) (values [][]byte, _ error) {
	var rest []byte
	spared := m.ProtoReflect().Descriptor().Fields().ByName(field).Number()
	for len(b) > 0 {
		number, kind, n := protowire.ConsumeField(b)
		if n < 0 {
			return nil, protowire.ParseError(n)
		}
		if number == spared && kind == protowire.BytesType {
			_, _, tag := protowire.ConsumeTag(b)
			value, _ := protowire.ConsumeBytes(b[tag:])
			values = append(values, value[:len(value):len(value)])
		} else {
			rest = append(rest, b[:n]...)
		}
		b = b[n:]
	}
	return values, knownFields.Unmarshal(rest, m)
}
