package localtest

import (
	"encoding/asn1"

	"google.golang.org/protobuf/encoding/protowire"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
)

// Paddings are the ways to add about n bytes to an endorsement and leave it valid.
var Paddings = map[string]func(e *pb.Endorsement, n int){
	"message": func(e *pb.Endorsement, n int) {
		field := protowire.AppendTag(nil, 99, protowire.BytesType)
		e.ProtoReflect().SetUnknown(protowire.AppendBytes(field, make([]byte, n)))
	},
	"certificate": func(e *pb.Endorsement, n int) {
		var sequence asn1.RawValue
		Must(asn1.Unmarshal(e.GetCertificate(), &sequence))
		sequence.FullBytes = nil
		sequence.Bytes = append(append([]byte(nil), sequence.Bytes...), make([]byte, n)...)
		e.Certificate = Must(asn1.Marshal(sequence))
	},
}
