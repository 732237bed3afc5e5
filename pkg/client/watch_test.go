package client_test

import (
	"context"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"
	"time"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/internal/watch"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// watchWhile runs a watch of all volumes during a call, which can count those that are in a state.
func (a *agent) watchWhile(silentAfter time.Duration, during func(count func(state string) int)) {
	w := Must(watch.Open(watch.Config{
		Dir:         filepath.Join(a.dir, "watch"),
		Client:      func(use func(*client.Client) error) error { return use(a.client) },
		Volumes:     func(ctx context.Context, c *client.Client) ([]*client.Volume, error) { return c.Volumes(ctx) },
		Wanted:      func(volume.ID) bool { return true },
		Audit:       client.AuditOptions{Walk: &client.Walk{Period: time.Hour, Every: 200 * time.Millisecond, Budget: 1 << 30}},
		SilentAfter: silentAfter,
		Log:         slog.New(slog.DiscardHandler),
	}))
	ctx, cancel := context.WithCancel(a.t.Context())
	ended := make(chan error)
	go func() { ended <- w.Run(ctx) }()
	defer func() {
		cancel()
		Check(a.t, <-ended)
		Check(a.t, w.Close())
	}()
	during(func(state string) (found int) {
		metrics := httptest.NewRecorder()
		w.Routes().ServeHTTP(metrics, httptest.NewRequestWithContext(ctx, http.MethodGet, "/metrics", nil))
		for line := range strings.Lines(metrics.Body.String()) {
			if strings.HasPrefix(line, `holdfast_watch_state{state="`+state) && strings.HasSuffix(line, " 1\n") {
				found++
			}
		}
		return found
	})
}

// watchUntil runs a watch until that many volumes are in a state.
func (a *agent) watchUntil(volumes int, state string, silentAfter time.Duration) {
	a.watchWhile(silentAfter, func(count func(string) int) {
		Eventually(a.t, "the volumes are "+state, func() bool { return count(state) == volumes })
	})
}

func neverAnswering() *cheat {
	return &cheat{answer: func(ctx context.Context, _ *pb.ProveRequest, _ []byte) ([]byte, error) {
		<-ctx.Done()
		return nil, ctx.Err()
	}}
}

// No run lasts as long as a volume may go without a verdict.
func TestAWatchThatKeepsRestartingEscalates(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("x"))
	f.watchUntil(1, "intact", time.Hour)
	a := f.through(neverAnswering(), time.Hour)
	Eventually(t, "the volume is silent", func() (isSilent bool) {
		a.watchWhile(time.Second, func(count func(string) int) {
			time.Sleep(400 * time.Millisecond)
			isSilent = count("silent") == 1
		})
		return isSilent
	})
}

// Only four audits run at once, and the server stalls on those.
func TestAWatchEscalatesVolumesThatWaitForTheirTurn(t *testing.T) {
	f := setUp(t)
	for _, name := range []string{"a", "b", "c", "d", "e", "f"} {
		Must(f.client.Volume(name).PutReader(t.Context(), strings.NewReader("x"), "x", smallBlocks))
	}
	f.watchUntil(6, "intact", time.Hour)
	f.through(neverAnswering(), time.Hour).watchUntil(6, "silent", 200*time.Millisecond)
}

func TestARestartedWatchShowsThatAGrantHasEnded(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("x"))
	auditor := f.grantedAuditor()
	auditor.watchUntil(1, "intact", time.Hour)
	Check(t, f.Revoke(t.Context(), Must(f.client.Grants(t.Context()))[0].Auditor))
	auditor.watchUntil(1, "failed", time.Hour)
}
