package watch

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/holdfast-pdp/holdfast/internal/report"
	"github.com/holdfast-pdp/holdfast/internal/web"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

const prefix = "holdfast_watch_"

// A gauge has a value for each volume.
type gauge struct {
	*prometheus.Desc
	of func(*record) float64
}

func newGauge(name, help string, of func(*record) float64) gauge {
	return gauge{prometheus.NewDesc(prefix+name, help, []string{"tenant", "volume"}, nil), of}
}

func seconds(t time.Time) float64 { return float64(max(0, t.UnixMilli())) / 1000 }

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

var (
	stateGauge      = prometheus.NewDesc(prefix+"state", "1 for the state that the volume is in.", []string{"tenant", "volume", "state"}, nil)
	spareGauge      = prometheus.NewDesc(prefix+"spare_nodes", "How many more nodes a volume on a cluster can lose.", []string{"tenant", "volume"}, nil)
	nodesGauge      = prometheus.NewDesc(prefix+"nodes", "The nodes of a volume on a cluster, by their last verdict.", []string{"tenant", "volume", "verdict"}, nil)
	unansweredGauge = prometheus.NewDesc(prefix+"unanswered_challenges", "Challenges on record without an answer, by their state.", []string{"tenant", "volume", "state"}, nil)
	gauges          = []gauge{
		newGauge("last_intact_timestamp_seconds", "When an audit last passed, or 0.", func(r *record) float64 { return seconds(r.LastIntact) }),
		newGauge("last_verdict_timestamp_seconds", "When an audit last had a verdict, or else when the volume was first watched.", func(r *record) float64 { return seconds(r.Heard) }),
		newGauge("damaged_blocks", "Blocks and small files that the last verdict found damaged.", func(r *record) float64 { return float64(r.DamagedBlocks) }),
		newGauge("rolled_back", "1 if the last verdict was a rollback.", func(r *record) float64 { return oneIf(r.Verdict != nil && r.Verdict.Verdict == client.Rollback) }),
		newGauge("freshness_unconfirmed", "1 if the last audit passed without the KMC.", func(r *record) float64 { return oneIf(r.State == intact && r.Verdict != nil && !r.Verdict.Fresh) }),
		newGauge("kmc_behind_versions", "How many of the server's versions the KMC lacked when it last answered.", func(r *record) float64 { return float64(r.KMCBehind) }),
		newGauge("coverage_ratio", "The share of the kept versions that the walk under way has covered.", func(r *record) float64 { return r.Walk.share() }),
		newGauge("last_covered_timestamp_seconds", "When a walk last covered the whole volume, or 0.", func(r *record) float64 { return seconds(r.Walk.Completed) }),
		newGauge("coverage_behind", "1 if the budget is too small for the period, or for the time that a version is kept.", func(r *record) float64 { return oneIf(r.Walk.Behind) }),
		newGauge("webhooks_pending", "Events that the webhook has not taken.", func(r *record) float64 { return float64(len(r.Outbox)) }),
	}
)

type metrics struct {
	watch    *Watch
	registry *prometheus.Registry
	audits   *prometheus.CounterVec
	latency  prometheus.Histogram
}

func newMetrics(w *Watch) *metrics {
	m := &metrics{watch: w, registry: web.NewRegistry()}
	with := promauto.With(m.registry)
	m.audits = with.NewCounterVec(prometheus.CounterOpts{Name: prefix + "audits_total", Help: "Audits that have ended."}, []string{"state"})
	m.latency = with.NewHistogram(prometheus.HistogramOpts{
		Name: prefix + "audit_duration_seconds", Help: "How long audits that had a verdict took.", Buckets: prometheus.ExponentialBuckets(0.025, 2, 14),
	})
	with.NewGauge(prometheus.GaugeOpts{Name: prefix + "interval_seconds", Help: "The longest pause between audits of a volume."}).Set(w.Audit.Walk.Every.Seconds())
	with.NewGaugeFunc(prometheus.GaugeOpts{Name: prefix + "volumes", Help: "Volumes that are watched."}, func() float64 { return float64(len(w.list())) })
	m.registry.MustRegister(m)
	return m
}

func (m *metrics) observe(p point) {
	if m.audits.WithLabelValues(string(p.State)).Inc(); p.State.isVerdict() {
		m.latency.Observe(p.Seconds)
	}
}

// Describe implements prometheus.Collector.
func (m *metrics) Describe(out chan<- *prometheus.Desc) {
	out <- stateGauge
	out <- spareGauge
	out <- nodesGauge
	out <- unansweredGauge
	for _, g := range gauges {
		out <- g.Desc
	}
}

// Collect implements prometheus.Collector.
func (m *metrics) Collect(out chan<- prometheus.Metric) {
	for _, t := range m.watch.list() {
		r := t.snapshot()
		for _, s := range bestToWorst {
			out <- prometheus.MustNewConstMetric(stateGauge, prometheus.GaugeValue, oneIf(r.State == s), t.Tenant, t.Volume, string(s))
		}
		for _, g := range gauges {
			out <- prometheus.MustNewConstMetric(g.Desc, prometheus.GaugeValue, g.of(&r), t.Tenant, t.Volume)
		}
		for _, state := range []string{report.Pending, report.Expired, report.Settled} {
			out <- prometheus.MustNewConstMetric(unansweredGauge, prometheus.GaugeValue, r.countUnanswered(state), t.Tenant, t.Volume, state)
		}
		if r.Cluster == nil {
			continue
		}
		out <- prometheus.MustNewConstMetric(spareGauge, prometheus.GaugeValue, float64(r.Cluster.Spare), t.Tenant, t.Volume)
		counts := map[string]float64{"intact": 0, "damaged": 0, "unverified": 0}
		for _, n := range r.Cluster.Nodes {
			counts[n.Verdict]++
		}
		for verdict, count := range counts {
			out <- prometheus.MustNewConstMetric(nodesGauge, prometheus.GaugeValue, count, t.Tenant, t.Volume, verdict)
		}
	}
}
