package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"

	"github.com/holdfast-pdp/holdfast/internal/cluster"
	"github.com/holdfast-pdp/holdfast/internal/periodic"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

const (
	checksAtOnce = 4
	// samples notices a loss of 1% with a probability of 99%.
	samples = 459
	// idlePause is for a volume that could not be checked, or has nothing to check, until it changes.
	idlePause = time.Minute
)

// check is the work of the elected checker, until ctx ends.
func (n *Node) check(ctx context.Context, office cluster.Office) {
	n.config.Log.Info("elected as the checker")
	n.metrics.checker.Set(1)
	defer n.metrics.checker.Set(0)
	var work errgroup.Group
	work.SetLimit(checksAtOnce)
	type pause struct {
		until    time.Time
		revision int64
	}
	var busy, paused sync.Map // by volume.ID
	periodic.Run(ctx, heartbeat/2, n.config.Log, "checking", func(ctx context.Context) error {
		for _, v := range n.placed() {
			p, _ := paused.Load(v.ID)
			if p, ok := p.(pause); ok && p.revision == v.Revision && time.Now().Before(p.until) || len(n.due(v)) == 0 {
				continue
			}
			if _, taken := busy.LoadOrStore(v.ID, true); taken {
				continue
			}
			work.Go(func() error {
				defer busy.Delete(v.ID)
				if err := n.checkVolume(ctx, office, v.ID); err != nil {
					if paused.Store(v.ID, pause{time.Now().Add(idlePause), v.Revision}); !errors.Is(err, errEmpty) && ctx.Err() == nil {
						n.config.Log.Warn("a check failed", "tenant", v.Tenant, "volume", v.Volume, "error", err)
					}
				}
				return nil
			})
		}
		return nil
	})
	_ = work.Wait() // none fails
}

// due returns the pieces whose holders are to be audited now, each with whether fully.
func (n *Node) due(v *cluster.Volume) map[int]bool {
	due := map[int]bool{}
	elapsed := func(since time.Time, period time.Duration) bool { return period > 0 && time.Since(since) >= period }
	for piece, name := range v.Placement.Holders {
		f, checked := v.Findings[name]
		repair, live := v.Repairs[name], n.known()[name].Live
		rested := elapsed(f.At, min(time.Second<<min(f.Failures, 12)/2, time.Hour))
		full := v.Requested > f.Seen || checked && live && elapsed(f.FullAt, n.config.FullCheckEvery) && (f.State == cluster.Intact || rested)
		mended := repair.Revision > f.Seen && !repair.Working && rested
		again := checked && f.State != cluster.Intact && live && rested && !repair.Working && (f.State != cluster.Damaged || repair.Answers.Equal(f.At))
		if full || mended || again || elapsed(f.At, n.config.CheckEvery) {
			due[piece] = full || f.HasOpenDamage() || mended && f.Proved.IsZero()
		}
	}
	return due
}

var errEmpty = errors.New("the volume has no version")

func (n *Node) checkVolume(ctx context.Context, office cluster.Office, id volume.ID) error {
	// The KMC comes first, so a version that is made meanwhile only makes etcd look newer.
	lodged, errKMC := n.lodged(ctx, id) // without it, a new rollback is left for tenants to catch
	v, err := n.read(ctx, id)
	if err != nil {
		return err
	}
	if n.remember(v); v.Placement == nil || v.Head == nil && lodged == nil {
		return errEmpty
	}
	// A node may have come back, or moved, since the last heartbeat.
	if err := n.readMembers(ctx); err != nil {
		return err
	}
	audit := func(int, bool) (cluster.Finding, bool) {
		return cluster.Finding{State: cluster.Rollback, Error: fmt.Sprintf("the KMC has version %d, which etcd has lost; the tenant's 'tvm-agent recover' ends this", lodged.Version)}, true
	}
	descends, isSure := n.descendsFromLodged(ctx, v, lodged)
	freshnessUnknown := errKMC != nil || !isSure
	if descends {
		keys, err := n.server.KeysOf(ctx, id.Tenant, v.Head.KeyEpoch)
		if err != nil {
			return err
		}
		verifier, err := challenge.NewVerifier(v.Head.Bytes, keys...)
		if err != nil {
			return err
		}
		audit = func(piece int, full bool) (cluster.Finding, bool) { return n.audit(ctx, v, verifier, piece, full) }
	}
	var work errgroup.Group
	for piece, full := range n.due(v) {
		work.Go(func() error {
			name := v.Placement.Holders[piece]
			f, full := audit(piece, full)
			if err := ctx.Err(); err != nil {
				return err
			}
			// A node that was rolled back passes its audits. Only the KMC can tell that this is over.
			if rollback := v.Findings[name].OpenRollback(); freshnessUnknown && rollback != "" {
				f.WasRolledBack = rollback
				if f.State != cluster.Damaged {
					f = cluster.Finding{State: cluster.Rollback, Error: rollback}
				}
			}
			return n.record(ctx, office, v, name, f, full)
		})
	}
	return work.Wait()
}

// audit follows a sample that fails with a full audit, which narrows the failure from the
// volume to the folders, files and ranges whose pieces are damaged.
func (n *Node) audit(ctx context.Context, v *cluster.Volume, verifier *challenge.Verifier, piece int, full bool) (_ cluster.Finding, wasFull bool) {
	c := challenge.Challenge{Seed: challenge.NewSeed(), Piece: piece, Full: full}
	if !full {
		c.Samples = samples
	}
	p := n.peer(v.Placement.Holders[piece], v.ID)
	report, err := verifier.Audit(c, func(c challenge.Challenge) (io.ReadCloser, error) { return p.prove(ctx, v.Head, c) })
	f := cluster.Finding{State: cluster.Intact, Version: v.Head.Version}
	if err == nil {
		return f, full
	}
	if f.State, f.Error = cluster.Unverified, fmt.Sprintf("%.600s", err); errors.Is(err, challenge.ErrDamaged) || errors.Is(err, challenge.ErrFalseAnswer) || transport.CodeOf(err) == codes.DataLoss {
		f.State = cluster.Damaged
	}
	if f.State == cluster.Damaged && !full && !report.Complete {
		if all, _ := n.audit(ctx, v, verifier, piece, true); all.State == cluster.Damaged {
			return all, true
		}
	}
	for _, d := range report.Damage[:min(len(report.Damage), cluster.MaxRanges)] {
		f.Damage = append(f.Damage, cluster.Range{Name: []byte(d.Name), Offset: d.Offset, Length: d.Length, Reason: d.Reason})
	}
	return f, full
}

// record completes a finding from the one before it, and writes it to etcd.
func (n *Node) record(ctx context.Context, office cluster.Office, v *cluster.Volume, name string, f cluster.Finding, full bool) error {
	before := v.Findings[name]
	f.At, f.Seen, f.Proved, f.FullAt, f.Failures = time.Now(), v.Revision, before.Proved, before.FullAt, before.Failures+1
	if full && f.State != cluster.Unverified || f.FullAt.IsZero() {
		f.FullAt = f.At
	}
	f.WasDamaged = before.HasOpenDamage() && f.State != cluster.Intact
	switch {
	case f.State == cluster.Intact:
		f.Proved, f.Failures = f.At, 0
	case f.State == cluster.Unverified && before.State == cluster.Damaged: // damage does not go away when the node does
		f.State, f.Damage = cluster.Damaged, before.Damage
	}
	if err := office.Record(ctx, v.ID, name, f); err != nil {
		return err
	}
	if n.metrics.checks.WithLabelValues(string(f.State)).Inc(); f.State != cmp.Or(before.State, cluster.Intact) {
		level := map[cluster.State]slog.Level{cluster.Unverified: slog.LevelWarn, cluster.Damaged: slog.LevelError, cluster.Rollback: slog.LevelError}[f.State]
		n.config.Log.Log(ctx, level, "the checker has found a change", "tenant", v.Tenant, "volume", v.Volume, "node", name, "state", f.State, "error", f.Error)
	}
	return nil
}
