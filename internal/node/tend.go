package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sort"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/cluster"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// tend does all that a volume needs of this node: it catches up, heals what the checker or
// the scrub has found, and takes over a piece that it has been filled with.
func (n *Node) tend(ctx context.Context, id volume.ID, deep bool) (err error) {
	defer func() {
		if err != nil && ctx.Err() == nil {
			n.config.Log.Warn("mending failed, and will be tried again", "tenant", id.Tenant, "volume", id.Volume, "error", err)
		}
	}()
	s, err := n.sync(ctx, id)
	if errors.Is(err, errOtherVolume) {
		return n.reclaim(ctx, s)
	}
	if err == nil && s.surplus != nil && s.decided != nil {
		return n.release(ctx, s)
	}
	if err != nil || s.piece == store.Gone || s.decided == nil && !deep { // a survey follows when etcd is back
		return err
	} else if s.decided == nil {
		return errCutOff
	}
	if err := n.reportVersion(ctx, s); err != nil {
		return err
	}
	goal, err := n.goal(ctx, s)
	if err != nil {
		return err
	}
	if err := n.reach(ctx, s, goal, deep); err != nil {
		return err
	}
	if s.placement.Incoming[s.piece] == n.name {
		if err := n.takeOver(ctx, id); err != nil {
			return err
		}
	}
	return s.checkGoal(goal)
}

// reach gives the node all of goal, which may be nil, and heals what is known to be damaged.
func (n *Node) reach(ctx context.Context, s *share, goal *volume.SignedHead, deep bool) error {
	if goal == nil {
		return nil
	}
	finding := s.decided.Findings[n.name]
	last := s.decided.Repairs[n.name]
	m := n.newMend(ctx, s, goal)
	m.deep = deep
	m.report.Answers = last.Answers
	if finding.State == cluster.Damaged && (!finding.At.Equal(last.Answers) || last.Working) {
		m.deep = true
		m.report.Answers = finding.At
	}
	m.fetchPowers(goal)
	if !m.deep && s.has(goal) && !last.Working {
		return nil
	}
	if err := m.runAndReport(last); err != nil {
		return err
	}
	return n.reportVersion(ctx, s)
}

// takeOver makes the node the holder of the piece that it has been filled with. The old
// holder then deletes its own, so etcd's word that there is no later version is not enough.
func (n *Node) takeOver(ctx context.Context, id volume.ID) error {
	before, err := n.sync(ctx, id)
	if err != nil || before.placement == nil {
		return err
	}
	lodged, err := n.lodged(ctx, id)
	if err != nil {
		return err
	}
	common := n.commonVersion(ctx, before)
	// etcd is read last, so that a write meanwhile does not make it look behind.
	s, err := n.sync(ctx, id)
	if err != nil || s.decided == nil || s.piece == store.Gone || s.placement.Incoming[s.piece] != n.name {
		return err // the watch brings the volume back
	}
	latest, err := s.Latest()
	if err != nil {
		return err
	}
	if !s.has(s.decided.Head) && versionOf(latest) <= s.decided.Version() {
		return nil // as above
	}
	holder := s.placement.Holders[s.piece]
	var refusal error
	switch {
	case !s.hasLodged(lodged) || common > versionOf(latest):
		refusal = fmt.Errorf("etcd has lost the latest version, and no piece moves until %s has it; start the volume's other nodes, or those that are lost on empty folders under their old names", n.name)
	case versionOf(latest) > s.decided.Version() && n.known()[holder].Live:
		// Only a holder that is lost stands in the way of the recovery.
		refusal = errors.New("etcd has lost the latest version, so no piece moves from a node that is up until the tenant has run 'tvm-agent recover'")
	}
	if refusal != nil {
		return errors.Join(refusal, n.reportError(ctx, s, refusal.Error()))
	}
	if err := n.reportError(ctx, s, ""); err != nil { // an earlier refusal is over
		return err
	}
	err = n.registry.Place(ctx, s.decided, s.placement.HandedOver(s.piece))
	if errors.Is(err, cluster.ErrChanged) {
		return nil
	}
	if err != nil {
		return err
	}
	n.config.Log.Info("took over a piece", "tenant", id.Tenant, "volume", id.Volume, "from", holder)
	return nil
}

// commonVersion returns the latest version that most of the holders with any say that they have.
func (n *Node) commonVersion(ctx context.Context, s *share) uint64 {
	var versions []uint64
	for _, name := range s.placement.Holders {
		if head := n.peer(name, s.ID()).head(ctx, 0); head != nil {
			versions = append(versions, head.Version)
		}
	}
	if len(versions) == 0 {
		return 0
	}
	slices.Sort(versions)
	return versions[(len(versions)-1)/2]
}

// reportError writes nothing if etcd has the text already.
func (n *Node) reportError(ctx context.Context, s *share, text string) error {
	repair := s.decided.Repairs[n.name]
	if repair.Error == text {
		return nil
	}
	repair.Error = text
	return n.registry.Report(ctx, s.ID(), n.name, repair)
}

func (m *mend) runAndReport(last cluster.Repair) error {
	id, n := m.ID(), m.node
	if last.Working = true; last.Error == "" {
		if err := n.registry.Report(m.ctx, id, n.name, last); err != nil {
			return err
		}
	}
	err := m.run()
	if m.report.At = time.Now(); err != nil {
		m.report.Error, m.report.Working = fmt.Sprintf("%.600s", err), true
	} else {
		n.config.Log.Info("mended", "tenant", id.Tenant, "volume", id.Volume, "pieces", m.report.Pieces, "tree_nodes", m.report.TreeNodes)
	}
	n.metrics.rebuilt.Add(float64(m.report.Pieces))
	if m.report.Pieces == 0 { // the last rebuild stays on record
		m.report.At, m.report.Pieces, m.report.TreeNodes = last.At, last.Pieces, last.TreeNodes
	}
	return cmp.Or(err, n.registry.Report(m.ctx, id, n.name, m.report), m.ctx.Err())
}

// fetchPowers does its best. Where they are needed and missing, the check of tags says so.
func (m *mend) fetchPowers(head *volume.SignedHead) {
	server := m.node.server
	for epoch := uint32(1); epoch <= head.KeyEpoch; epoch++ {
		for _, piece := range m.order {
			if _, err := server.PowersOf(head.Tenant, epoch, head.Params.StoredBlockSize()); err == nil {
				break
			}
			if powers := m.peers[piece].powers(m.ctx, epoch); len(powers) > 0 {
				_ = server.AcceptPowers(m.ctx, head.Tenant, epoch, powers)
			}
		}
	}
}

func (m *mend) run() error {
	hold, err := m.Hold()
	if err != nil {
		return err
	}
	defer hold.Release()
	latest, err := m.Latest()
	if err != nil {
		return err
	}
	var missing []*volume.SignedHead
	if m.has(m.head) {
		m.head = latest // there may have been a write since
	} else if missing, err = m.missingHeads(latest); err != nil {
		return err
	}
	if m.deep && latest != nil {
		if err := m.visitStored(latest); err != nil {
			return err
		}
	}
	for _, head := range missing {
		if m.head.Kept.Has(head.Version) {
			err = cmp.Or(err, m.visit(head.Links()))
		}
	}
	if err := cmp.Or(err, m.flush(), m.losses()); err != nil || missing == nil {
		return err
	}
	if err := m.Commit(hashOf(latest), missing...); err != nil && !m.has(m.head) {
		return err
	}
	return nil
}

// visitStored visits the versions that the node has, and is still to keep.
func (m *mend) visitStored(latest *volume.SignedHead) error {
	for from := m.head.Kept.Expired + 1; from <= latest.Version; from += volume.MaxChain {
		heads, _, err := m.Heads(from, volume.MaxChain)
		for _, head := range heads {
			if err == nil && head.Version <= latest.Version && m.head.Kept.Has(head.Version) && latest.Kept.Has(head.Version) {
				err = m.visit(head.Links())
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// missingHeads returns those that lead from the node's own history to the mend's head.
func (m *mend) missingHeads(latest *volume.SignedHead) ([]*volume.SignedHead, error) {
	if err := m.node.verify(m.ctx, m.share, m.head); err != nil {
		return nil, err
	}
	if versionOf(latest) >= m.head.Version { // a node's latest version only ever rises
		return nil, fmt.Errorf("the node has a version %d that the cluster has forgotten; the tenant's 'tvm-agent recover' ends this", latest.Version)
	}
	if m.head.Previous == hashOf(latest) {
		return []*volume.SignedHead{m.head}, nil
	}
	froms := []uint64{1}
	if latest != nil && latest.Version < m.head.Version {
		froms = []uint64{latest.Version, 1} // the second is for a tenant that has recovered on another history
	}
	for _, from := range froms {
		for _, piece := range m.order {
			chain := m.peers[piece].chain(m.ctx, from, m.head)
			if chain == nil || from > 1 && !m.has(chain[0]) {
				continue
			}
			chain = chain[m.firstLacking(chain, latest):]
			return chain, m.node.server.CheckReplaceable(m.ctx, m.ID(), chain)
		}
	}
	return nil, fmt.Errorf("no node has given the heads up to version %d%s", m.head.Version, m.absences())
}

// firstLacking returns the index of the first head of chain whose version the node must fetch. On a
// history that has been given up, it may have let go of a version that the mend's head still keeps.
func (m *mend) firstLacking(chain []*volume.SignedHead, latest *volume.SignedHead) int {
	shared := sort.Search(len(chain)-1, func(i int) bool { return !m.has(chain[i]) })
	for i, head := range chain[:shared] {
		if latest != nil && m.head.Kept.Has(head.Version) && !latest.Kept.Has(head.Version) {
			return i
		}
	}
	return shared
}
