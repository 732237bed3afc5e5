package simulation_test

import (
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// A trick takes the place of the honest answer to one method.
type trick struct {
	name string
	// methods are those that it works on. None means all.
	methods []string
	// delays says that other operations run meanwhile.
	delays bool
	play   func(*exchange) ([]proto.Message, error)
}

func (t *trick) targetsAmong(methods []string) []string {
	return slices.DeleteFunc(slices.Clone(methods), func(method string) bool {
		return t.methods != nil && !slices.Contains(t.methods, method)
	})
}

// mishaps happen to an honest server too.
var mishaps = []*trick{
	{name: "drops a request", play: func(*exchange) ([]proto.Message, error) { return nil, errDown }},
	{name: "drops a response", play: func(x *exchange) ([]proto.Message, error) {
		responses, _ := x.pass()
		return responses[:max(0, len(responses)-1)], errDown
	}},
	{name: "lets others overtake a request", delays: true, play: func(x *exchange) ([]proto.Message, error) {
		x.runOthers()
		return x.pass()
	}},
	{name: "lets others overtake a response", delays: true, play: func(x *exchange) ([]proto.Message, error) {
		defer x.runOthers()
		return x.pass()
	}},
}

var cheats = []*trick{
	{name: "pads a receipt", methods: []string{"Commit", "GetHeads"}, play: altering(pad)},
	{name: "replays an answer", methods: []string{"GetHeads", "Commit", "Prove", "GetNodes", "GetBlocks"}, play: replay},
	{name: "reorders an answer", methods: []string{"GetHeads", "Prove", "GetNodes", "GetBlocks"}, play: reorder},
	{name: "withholds the first heads", methods: []string{"GetHeads"}, play: altering(withholdFirstHeads)},
	{name: "withholds the last heads", methods: []string{"GetHeads"}, play: altering(withholdLastHeads)},
	{name: "withholds data", methods: []string{"GetNodes", "GetBlocks"}, play: altering(withholdData)},
	{name: "denies a version", methods: []string{"Prove"}, play: func(*exchange) ([]proto.Message, error) {
		return nil, status.Error(codes.NotFound, "that version has expired")
	}},
	{name: "signs for what it does not store", methods: []string{"Commit"}, play: func(x *exchange) ([]proto.Message, error) {
		receipt := x.receiptFor(x.Requests[0].(*pb.CommitRequest).GetHead())
		return []proto.Message{&pb.CommitResponse{Receipt: receipt}}, nil
	}},
}

func (x *exchange) runOthers() {
	for _, op := range x.op.meanwhile {
		x.h.run(op)
	}
}

func (x *exchange) receiptFor(head []byte) *pb.Endorsement {
	return Must(x.h.identity.Endorse(pki.Receipt(Must(volume.ParseHead(head)).Hash)))
}

// altering makes a trick of a change to each honest response.
func altering(change func(*exchange, proto.Message)) func(*exchange) ([]proto.Message, error) {
	return func(x *exchange) ([]proto.Message, error) {
		responses, err := x.pass()
		for _, m := range responses {
			change(x, m)
		}
		return responses, err
	}
}

// pad fills a response to just under the largest message.
func pad(x *exchange, m proto.Message) {
	receipt := m.(interface{ GetReceipt() *pb.Endorsement }).GetReceipt()
	if receipt != nil {
		where := []string{"message", "certificate"}[x.op.dice%2]
		Paddings[where](receipt, 4<<20-24-proto.Size(m))
	}
}

func replay(x *exchange) ([]proto.Message, error) {
	x.h.mu.Lock()
	earlier := x.h.answers[x.Method]
	x.h.mu.Unlock()
	if len(earlier) == 0 {
		return x.pass()
	}
	return cloneAll(earlier[x.op.dice%len(earlier)]), nil
}

func reorder(x *exchange) ([]proto.Message, error) {
	responses, err := x.pass()
	slices.Reverse(responses)
	for _, m := range responses {
		switch resp := m.(type) {
		case *pb.GetHeadsResponse:
			slices.Reverse(resp.GetHeads())
		case *pb.GetNodesResponse:
			slices.Reverse(resp.GetNodes())
		case *pb.GetBlocksResponse:
			slices.Reverse(resp.GetBlocks())
		}
	}
	return responses, err
}

func withholdFirstHeads(x *exchange, m proto.Message) {
	if resp := m.(*pb.GetHeadsResponse); len(resp.GetHeads()) > 1 {
		resp.Heads = resp.GetHeads()[1+x.op.dice%(len(resp.GetHeads())-1):]
	}
}

func withholdLastHeads(x *exchange, m proto.Message) {
	resp := m.(*pb.GetHeadsResponse)
	if len(resp.GetHeads()) == 0 {
		return
	}
	resp.Heads = resp.GetHeads()[:x.op.dice%len(resp.GetHeads())]
	resp.Receipt = nil
	if n := len(resp.GetHeads()); n > 0 {
		resp.Receipt = x.receiptFor(resp.GetHeads()[n-1])
	}
}

func withholdData(_ *exchange, m proto.Message) {
	switch resp := m.(type) {
	case *pb.GetNodesResponse:
		clear(resp.GetNodes())
	case *pb.GetBlocksResponse:
		clear(resp.GetBlocks())
	}
}
