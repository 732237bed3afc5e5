package simulation_test

import (
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

type kmcState int

const (
	kmcUp kmcState = iota
	kmcDown
	// In these two it tells its head, but takes no new one.
	kmcRefusing
	kmcLosingHeads
)

func (s kmcState) String() string {
	return [...]string{"up", "down", "refusing heads", "down whenever a head comes"}[s]
}

func (h *history) setKMC(state kmcState) {
	h.tell("the KMC is %v", state)
	h.mu.Lock()
	defer h.mu.Unlock()
	h.kmcState = state
}

func (h *history) serveKMC(call *ProxiedCall) ([]proto.Message, error) {
	h.mu.Lock()
	state := h.kmcState
	h.mu.Unlock()
	lodging, _ := call.Requests[0].(*pb.LodgeHeadsRequest)
	switch {
	case state == kmcDown, state == kmcLosingHeads && lodging != nil:
		return nil, errDown
	case state == kmcRefusing && lodging != nil:
		return nil, status.Error(codes.Internal, "no space left on device")
	}
	responses, err := call.Forward(h.kmc.KMC.Address)
	if err == nil && lodging != nil {
		last := Must(volume.ParseHead(lodging.GetHeads()[len(lodging.GetHeads())-1]))
		h.mu.Lock()
		defer h.mu.Unlock()
		if h.kmcHead == nil || last.Version > h.kmcHead.Version {
			h.kmcHead = last
		}
	}
	return responses, err
}
