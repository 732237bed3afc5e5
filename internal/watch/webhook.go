package watch

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/report"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

const (
	maxOutbox      = 100
	rangesPerEvent = 20
	webhookWait    = 10 * time.Second
	longestRetry   = 5 * time.Minute
)

// An event is the body of a webhook. One may arrive twice, with the same ID.
type event struct {
	ID       string    `json:"id"`
	Time     time.Time `json:"time"`
	Tenant   string    `json:"tenant"`
	Volume   string    `json:"volume"`
	State    state     `json:"state"`
	Previous state     `json:"previous,omitempty"`
	// Text is for chat services, which render markup, so it has no file's name and no server's words.
	Text          string              `json:"text"`
	Error         string              `json:"error,omitempty"`
	Version       uint64              `json:"version"`
	DamagedBlocks uint64              `json:"damaged_blocks"`
	Damaged       []cli.Damage        `json:"damaged"`
	Truncated     bool                `json:"truncated"`
	Evidence      string              `json:"evidence,omitempty"`
	Unanswered    []report.Unanswered `json:"unanswered,omitempty"`
}

var meanings = map[state]string{
	intact:      "is intact",
	damaged:     "is damaged; 'tvm-agent repair' heals it from a good copy",
	rollback:    "was rolled back; 'tvm-agent recover' shows the ways forward",
	unreachable: "has no verdict, because a server did not answer",
	silent:      "has had no verdict for too long; ask the server's operator",
	failed:      "could not be audited",
}

func newEvent(id volume.ID, previous state, r *record) event {
	last := cmp.Or(r.Verdict, new(report.Audit))
	return event{
		ID: rand.Text(), Time: time.Now().UTC(), Tenant: id.Tenant, Volume: id.Volume, State: r.State, Previous: previous,
		Text: "the volume " + id.Path() + " " + meanings[r.State], Error: r.Error, Version: last.Version, DamagedBlocks: r.DamagedBlocks,
		Damaged: append([]cli.Damage{}, last.Damaged[:min(len(last.Damaged), rangesPerEvent)]...), Evidence: last.Evidence,
		Truncated: last.Truncated || len(last.Damaged) > rangesPerEvent, Unanswered: r.Unanswered,
	}
}

// CheckWebhook never repeats the URL, which often holds a secret.
func CheckWebhook(address string) error {
	if u, err := url.Parse(address); address != "" && (err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https") {
		return errors.New("the webhook must be one URL that begins with https:// or http://")
	}
	return nil
}

func (w *Watch) wakeSender() {
	select {
	case w.news <- struct{}{}:
	default:
	}
}

// deliver sends each volume's events in order, and tries until they are taken.
func (w *Watch) deliver(ctx context.Context) {
	var retry <-chan time.Time
	for pause := time.Second; w.Webhook != ""; {
		select {
		case <-ctx.Done():
			return
		case <-w.news:
		case <-retry:
		}
		var failure error
		for _, t := range w.list() {
			failure = cmp.Or(w.drain(ctx, t), failure)
		}
		if failure == nil {
			retry, pause = nil, time.Second
		} else if ctx.Err() == nil {
			w.Log.Warn("the webhook failed", "error", failure, "retry_in", pause)
			retry, pause = time.After(pause), min(2*pause, longestRetry)
		}
	}
}

func (w *Watch) drain(ctx context.Context, t *target) error {
	for _, e := range t.snapshot().Outbox {
		if err := post(ctx, w.Webhook, e); err != nil {
			return err
		}
		w.update(t, func(r *record) bool {
			r.Outbox = slices.DeleteFunc(slices.Clone(r.Outbox), func(other event) bool { return other.ID == e.ID })
			return true
		})
	}
	return nil
}

// A redirect would turn the POST into a GET, whose success says nothing.
var hookClient = &http.Client{Timeout: webhookWait, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}

func post(ctx context.Context, address string, e event) error {
	body, err := json.Marshal(e)
	if err != nil {
		return err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, address, bytes.NewReader(body))
	if err != nil {
		return CheckWebhook(address)
	}
	req.Header.Set("Content-Type", "application/json")
	resp, err := hookClient.Do(req)
	if err != nil {
		return errors.Unwrap(err) // a *url.Error, which has the URL
	}
	defer resp.Body.Close()
	if resp.StatusCode/100 != 2 {
		return fmt.Errorf("it answered with the status %d", resp.StatusCode)
	}
	return nil
}
