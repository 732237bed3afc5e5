package client_test

import (
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// A KMC that is reached by a host's name, or in a container, may have the agent's clock too.
func TestOneWrongClockUnderAnotherNameExpiresNothing(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	Must(f.SetRetention(t.Context(), client.Retention{Age: 30 * day}))
	f.put("file", []byte("two"))
	late := NewProxy(t, KMCIdentity(f.Servers), func(call *ProxiedCall) ([]proto.Message, error) {
		responses, err := call.Forward(f.KMC.Address)
		for _, m := range responses {
			if resp, ok := m.(*pb.GetHeadResponse); ok && resp.AgedVersion != nil {
				resp.AgedVersion = new(uint64(3))
			}
		}
		return responses, err
	})
	late.Admit(f.dir)
	a := openAgent(t, f.dir, client.Options{KMC: strings.Replace(late.Address, "127.0.0.1", "LocalHost", 1)})
	a.client.SetClock(func() time.Time { return time.Now().Add(400 * day) })
	if !a.put("file", []byte("three")).Fresh {
		t.Fatalf("the KMC was not reached: %q", a.warnings)
	}
	f.requireOldest(1)
}
