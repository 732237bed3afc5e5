package client_test

import (
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

const day = 24 * time.Hour

func (a *agent) shiftClock(by time.Duration) {
	a.client.SetClock(func() time.Time { return time.Now().Add(by) })
}

func (a *agent) requireOldest(want uint64) {
	a.t.Helper()
	if got := Must(a.Log(a.t.Context(), client.LogOptions{})).Versions[0].Number; got != want {
		a.t.Errorf("the oldest version is %d, want %d", got, want)
	}
}

// withAgedKMC returns the fixture's agent with a KMC by whose clock every version is old.
func (f *fixture) withAgedKMC() *agent {
	return f.throughKMC(func(call *ProxiedCall) ([]proto.Message, error) {
		responses, err := call.Forward(f.KMC.Address)
		for _, m := range responses {
			if resp, ok := m.(*pb.GetHeadResponse); ok && resp.AgedVersion != nil {
				resp.AgedVersion = new(uint64(1 << 40))
			}
		}
		return responses, err
	})
}

func TestOneWrongClockExpiresNothing(t *testing.T) {
	for name, shift := range map[string]time.Duration{
		"1970":         -time.Since(time.Unix(0, 0)),
		"a bit early":  -40 * day,
		"a bit late":   40 * day,
		"decades late": 70 * 365 * day,
	} {
		t.Run(name, func(t *testing.T) {
			f := setUp(t)
			wrong := f.newAgent(t)
			wrong.shiftClock(shift)
			// The wrong clock is the first, so no earlier head gives it away.
			wrong.put("file", []byte("one"))
			Must(wrong.SetRetention(t.Context(), client.Retention{Age: 30 * day}))
			for round, a := range []*agent{wrong, f.agent, f.agent, wrong, wrong, wrong, f.agent} {
				a.put("file", []byte{byte(round)})
				Must(a.Collect(t.Context()))
			}
			f.requireOldest(1)
			Check(t, f.KMC.Stop())
			wrong.put("file", []byte("without the KMC"))
			wrong.put("file", []byte("and again"))
			f.requireOldest(1)
		})
	}
}

func TestALateKMCExpiresNothing(t *testing.T) {
	f := setUp(t)
	a := f.withAgedKMC()
	a.put("file", []byte("one"))
	Must(a.SetRetention(t.Context(), client.Retention{Age: 30 * day}))
	a.put("file", []byte("two"))
	a.put("file", []byte("three"))
	a.requireOldest(1)
}

// The KMC may well be wrong together with the agent.
func TestAJumpOfTheOnlyClockMustBeConfirmed(t *testing.T) {
	f := setUp(t)
	a := f.withAgedKMC()
	a.put("file", []byte("one"))
	Must(a.SetRetention(t.Context(), client.Retention{Age: 30 * day}))
	a.put("file", []byte("two"))

	for _, shift := range []time.Duration{400 * day, 0, -400 * day, 0} {
		a.shiftClock(shift)
		a.put("file", []byte(shift.String()))
	}
	a.requireOldest(1)

	a.shiftClock(40 * day)
	Must(a.Collect(t.Context()))
	a.requireOldest(1)
	if !a.warned("run the command again") {
		t.Errorf("the warnings are %q", a.warnings)
	}
	Must(a.Collect(t.Context()))
	a.requireOldest(7)
}

func TestTwoClocksThatAgreeExpire(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	f.put("file", []byte("two"))
	Must(f.SetRetention(t.Context(), client.Retention{Age: time.Second}))
	Eventually(t, "version 1 has expired", func() bool { return Must(f.Collect(t.Context())).Expired == 1 })
}
