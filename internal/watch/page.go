package watch

import (
	"context"
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"fmt"
	"html/template"
	"math"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

const (
	detailsWait = 10 * time.Second
	hotFiles    = 8
	rangesShown = 50
)

var (
	//go:embed page.html
	pageText string
	//go:embed page.css
	style string

	// Every command would otherwise parse it at its start.
	pageTemplate = sync.OnceValue(func() *template.Template {
		return template.Must(template.New("page").Funcs(template.FuncMap{
			"style": func() template.CSS { return template.CSS(style) }, //nolint:gosec // it is embedded
			"name":  cli.Name, "line": cli.Line, "bytes": cli.Bytes, "count": cli.Count, "number": cli.Number, "ago": ago, "spare": cli.Spare,
			"percent": func(w walk) string { return fmt.Sprintf("%.0f%%", math.Floor(100*w.share())) },
		}).Parse(pageText))
	})

	styleHash = sha256.Sum256([]byte(style))
	// The page has no script, and loads nothing.
	policy = "default-src 'none'; frame-ancestors 'none'; style-src 'sha256-" + base64.StdEncoding.EncodeToString(styleHash[:]) + "'"
)

func ago(t time.Time) string {
	if t.IsZero() {
		return "never"
	}
	return humanize.Time(t)
}

// details are fetched only when somebody looks, and once for each audit.
type details struct {
	mu    sync.Mutex
	after time.Time
	maps  []client.BlockMap
	hot   *client.HotFiles
	err   error
}

type row struct {
	Path   string
	Record record
}

type view struct {
	Rows    []row
	Chosen  *row
	Meaning string
	Damage  []cli.Damage
	More    bool
	Plot    plot
	Maps    []blockMap
	Hot     *client.HotFiles
	Trouble string
}

func (w *Watch) servePage(out http.ResponseWriter, req *http.Request) {
	var v view
	var chosen *target
	// Unless one is asked for, the page shows the volume that is worst off.
	asked, worst := req.URL.Query().Get("volume"), -2
	for _, t := range w.list() {
		r := row{t.Path(), t.snapshot()}
		v.Rows = append(v.Rows, r)
		if rank := slices.Index(bestToWorst, r.Record.State); asked == r.Path || asked == "" && rank > worst {
			chosen, v.Chosen, worst = t, &r, rank
		}
	}
	if chosen == nil && asked != "" {
		http.Error(out, "that volume is not watched", http.StatusNotFound)
		return
	} else if chosen != nil {
		w.describe(req.Context(), chosen, &v)
	}
	out.Header().Set("Content-Type", "text/html; charset=utf-8")
	out.Header().Set("Content-Security-Policy", policy)
	out.Header().Set("Cache-Control", "no-store")
	if err := pageTemplate().Execute(out, &v); err != nil && req.Context().Err() == nil {
		w.Log.Warn("the status page failed", "error", err)
	}
}

func (w *Watch) describe(ctx context.Context, t *target, v *view) {
	r := &v.Chosen.Record
	if v.Meaning, v.Plot = meanings[r.State], newPlot(r.History); r.Verdict == nil {
		return
	}
	damage := r.Verdict.Damaged
	v.Damage, v.More = damage[:min(len(damage), rangesShown)], len(damage) > rangesShown || r.Verdict.Truncated

	d := &t.details
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.after.Equal(r.Heard) && (r.State == intact || r.State == damaged) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), detailsWait)
		defer cancel()
		var names []string
		for _, d := range v.Damage {
			names = append(names, d.Bytes())
		}
		d.after, d.err = r.Heard, w.Client(func(c *client.Client) (err error) {
			files := c.VolumeOf(t.Tenant, t.Volume)
			if d.maps, err = files.BlockMaps(ctx, names...); err == nil {
				d.hot, err = files.Hot(ctx, hotFiles)
			}
			return err
		})
	}
	// The maps are of the walk's version, in which a name may have other bytes than in an earlier one.
	damage = slices.DeleteFunc(slices.Clone(damage), func(d cli.Damage) bool {
		return len(d.Versions) > 0 && !slices.Contains(d.Versions, r.Walk.Version)
	})
	for _, m := range d.maps {
		v.Maps = append(v.Maps, newBlockMap(m, damage))
	}
	if v.Hot = d.hot; d.err != nil {
		v.Trouble = d.err.Error()
	}
}
