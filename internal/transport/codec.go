package transport

import (
	"fmt"
	"sync"

	"google.golang.org/grpc/encoding"
	protocodec "google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

// Messages from bulkFloor up to bulkSize take the fast path.
const (
	bulkFloor = 32 << 10
	bulkSize  = 1 << 20
	// maxFields is as many as a shorter message can have.
	maxFields = bulkFloor / 2
)

// knownFields drops the fields that this release does not know. Nobody has checked them, and
// protobuf would write them again wherever a part of the message is stored or passed on.
var knownFields = proto.UnmarshalOptions{DiscardUnknown: true}

// A codec is gRPC's protobuf codec, but for unknown fields and for where it finds buffers.
// gRPC zeroes a whole megabyte for each message over 32 KiB, only to overwrite it.
type codec struct{ encoding.CodecV2 }

func newCodec() codec { return codec{encoding.GetCodecV2(protocodec.Name)} }

type bulkPool struct{ pool sync.Pool }

var bulk = &bulkPool{sync.Pool{New: func() any { return new(make([]byte, bulkSize)) }}}

// Get returns a buffer with old contents. Both callers fill all of it.
func (p *bulkPool) Get(length int) *[]byte {
	b := p.pool.Get().(*[]byte)
	*b = (*b)[:length]
	return b
}

func (p *bulkPool) Put(b *[]byte) { p.pool.Put(b) }

func (c codec) Marshal(v any) (mem.BufferSlice, error) {
	message, _ := v.(proto.Message)
	if size := proto.Size(message); size < bulkFloor || size > bulkSize {
		return c.CodecV2.Marshal(v)
	}
	b := bulk.Get(0)
	var err error
	if *b, err = (proto.MarshalOptions{UseCachedSize: true}).MarshalAppend(*b, message); err != nil {
		return nil, err
	}
	return mem.BufferSlice{mem.NewBuffer(b, bulk)}, nil
}

func (c codec) Unmarshal(data mem.BufferSlice, v any) error {
	message, ok := v.(proto.Message)
	if !ok {
		return c.CodecV2.Unmarshal(data, v)
	}
	var pool mem.BufferPool = bulk
	if data.Len() < bulkFloor || data.Len() > bulkSize {
		pool = mem.DefaultBufferPool()
	}
	b := data.MaterializeToBuffer(pool)
	err := checkFields(b.ReadOnlyData())
	if loan, ok := v.(*Loan); ok && err == nil && pool == bulk && len(data) > 1 { // a single buffer would still be gRPC's
		loan.buffer = b
		return decodeInPlace(b.ReadOnlyData(), loan.Message)
	}
	defer b.Free()
	if err != nil {
		return err
	}
	return knownFields.Unmarshal(b.ReadOnlyData(), message)
}

// checkFields refuses a list of countless empty elements, each of which would take sixty times
// its two bytes once decoded. No message has lists below its top level.
func checkFields(b []byte) error {
	for fields := 0; len(b) > 0; fields++ {
		_, _, n := protowire.ConsumeField(b)
		if n < 0 {
			return protowire.ParseError(n)
		} else if fields == maxFields {
			return fmt.Errorf("a message has at most %d fields; split it", maxFields)
		}
		b = b[n:]
	}
	return nil
}
