package client

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/durable"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

// A ClusterResult is what an audit found on each node of a volume.
type ClusterResult struct {
	Shards Shards
	// Spare is how many more nodes the volume can lose. It counts every node that is not
	// Intact as lost, and is negative if the rest are too few to read from.
	Spare int
	// Nodes are in the order of their pieces.
	Nodes []NodeResult
}

// A NodeResult is the verdict on one node.
type NodeResult struct {
	Name string
	// Verdict is Intact, Damaged, or Unreachable for a node that is unverified.
	Verdict Verdict
	// Err is why it is not Intact.
	Err error
	// Proved is when it last passed an audit by this agent, or zero.
	Proved time.Time
	// Evidence is the path of its file, if one was written.
	Evidence string

	// The rest is the cluster's own word: what its checker last found, and how many pieces
	// the node last had rebuilt. The times are zero if there is none.
	Checked   string
	CheckedAt time.Time
	Rebuilt   uint64
	RebuiltAt time.Time
}

// runOnNodes audits all nodes at once, each as a single server with a challenge of its own.
func (a *audit) runOnNodes(s *session) error {
	audits, errs := make([]*audit, len(s.servers)), make([]error, len(s.servers))
	progress := sumProgress(a.options.Progress, len(audits))
	strays := s.strayVersions()
	var work sync.WaitGroup
	for piece, l := range s.servers {
		own := s.branch(piece)
		n := &audit{Volume: a.Volume, challenge: a.challenge, options: a.options, server: own.servers[piece], node: l.Name, known: *s.state.healthOf(l.Name, piece)}
		n.challenge.Piece = piece
		if audits[piece], n.challenge.Seed, n.options.Progress = n, challenge.NewSeed(), progress(piece); a.options.Evidence != "" {
			n.options.Evidence += "." + l.Name
		}
		work.Go(func() { errs[piece] = n.runOnNode(own, strays[piece]) })
	}
	work.Wait()
	err := a.sumUp(s, audits, errs)
	// While enough nodes are intact, the cluster heals without the tenant's puts.
	a.remember(s, verdictOf(err) == Damaged && a.result.Cluster.Spare < 0, err == nil, audits...)
	return err
}

// branch returns a copy of s that can work beside others, and reads the trees from one node.
func (s *session) branch(piece int) *session {
	own := *s
	own.history, own.servers = slices.Clone(s.history), nil
	for _, l := range s.servers {
		own.servers = append(own.servers, new(*l))
	}
	own.nodes = &remoteNodes{session: &own, only: own.servers[piece]}
	return &own
}

// runOnNode challenges the node, unless it is away or stray is an error.
func (a *audit) runOnNode(s *session, stray error) error {
	err := cmp.Or(a.server.absence(), stray)
	if err == nil {
		err = a.run(s)
	}
	err = a.conclude(s, err)
	if err == nil {
		now := time.Now().UTC()
		a.learn(func(h *health) { h.Proved = now })
	}
	return err
}

func sumProgress(report func(done, total uint64), nodes int) func(piece int) func(done, total uint64) {
	var mu sync.Mutex
	var sum uint64
	counted := make([]uint64, nodes)
	return func(piece int) func(done, total uint64) {
		if report == nil {
			return nil
		}
		return func(done, total uint64) {
			mu.Lock()
			defer mu.Unlock()
			sum, counted[piece] = sum-counted[piece]+done, done
			report(min(sum/uint64(nodes), total), total)
		}
	}
}

// sumUp makes one result of the nodes', and returns the error that goes with it.
func (a *audit) sumUp(s *session, audits []*audit, errs []error) error {
	cluster := &ClusterResult{Shards: Shards(s.shards), Spare: -s.shards.Data}
	r := AuditResult{Cluster: cluster, Complete: true}
	failures := map[Verdict][]error{}
	a.version = cmp.Or(a.options.Version, s.head.Version)
	a.blameVersion(audits, errs)
	for piece, n := range audits {
		cluster.Nodes = append(cluster.Nodes, n.nodeResult(errs[piece]))
		if r.absorb(n); errs[piece] == nil {
			cluster.Spare++
			a.proposal = cmp.Or(a.proposal, n.proposal)
		}
		failures[verdictOf(errs[piece])] = append(failures[verdictOf(errs[piece])], errs[piece])
	}
	a.result = r
	a.promoteEvidence()
	switch {
	case len(failures[Rollback]) > 0:
		return failures[Rollback][0]
	case len(failures[Damaged]) > 0:
		return fmt.Errorf("%w on %d of the %d nodes", ErrDamaged, len(failures[Damaged]), len(audits))
	case len(failures[""]) > 0 && (len(failures[Intact]) == 0 || s.ctx.Err() != nil): // it is the request's fault, not one node's
		return failures[""][0]
	case len(failures[Intact]) < len(audits):
		return errorf(ErrUnreachable, "%d of the %d nodes are unverified: %s", len(audits)-len(failures[Intact]), len(audits), listOf(append(failures[Unreachable], failures[""]...)))
	}
	return nil
}

// blameVersion names the latest version that any node has failed on. A challenge that was put
// again may be for an earlier one than was asked for, and its damage then says which.
func (a *audit) blameVersion(audits []*audit, errs []error) {
	for piece, n := range audits {
		if verdictOf(errs[piece]) == Damaged {
			a.blamed = max(a.blamed, cmp.Or(n.blamed, a.version))
		}
	}
	for _, n := range audits {
		for i, d := range n.result.Damage {
			if lacksVersions(d) && n.blamed != 0 && n.blamed != a.blamed {
				n.result.Damage[i].Versions = versionSetOf(n.blamed)
			}
		}
	}
}

func (a *audit) nodeResult(err error) NodeResult {
	checks := a.server.checks
	r := NodeResult{Name: a.node, Verdict: cmp.Or(verdictOf(err), Unreachable), Err: err, Proved: a.known.Proved, Rebuilt: checks.GetRebuiltPieces(), Evidence: a.result.Evidence}
	if at := checks.GetCheckedAt(); at > 0 && at < math.MaxUint32 {
		r.Checked, r.CheckedAt = fmt.Sprintf("%.20s", checks.GetCheckedState()), time.Unix(at, 0).UTC()
	}
	if at := checks.GetRebuiltAt(); at > 0 && at < math.MaxUint32 {
		r.RebuiltAt = time.Unix(at, 0).UTC()
	}
	return r
}

// absorb adds a node's result to the cluster's.
func (r *AuditResult) absorb(n *audit) {
	own := n.result
	if own.BlocksChecked+own.SmallFilesChecked+own.Entries > r.BlocksChecked+r.SmallFilesChecked+r.Entries {
		r.Entries, r.Bytes, r.Blocks, r.SmallFiles = own.Entries, own.Bytes, own.Blocks, own.SmallFiles
		r.BlocksChecked, r.SmallFilesChecked = own.BlocksChecked, own.SmallFilesChecked
	}
	r.Complete, r.Truncated, r.BlockSize = r.Complete && own.Complete, r.Truncated || own.Truncated, max(r.BlockSize, own.BlockSize)
	r.Versions = max(r.Versions, own.Versions)
	r.DamagedVersions = versionSetOf(slices.Concat(r.DamagedVersions.List(), own.DamagedVersions.List())...)
	r.Unanswered = append(r.Unanswered, own.Unanswered...)
	for _, d := range own.Damage {
		d.Node = n.node
		r.Damage = append(r.Damage, d)
	}
	if c := own.Coverage; c != nil && (r.Coverage == nil || c.Completed.Before(r.Coverage.Completed)) {
		r.Coverage = c
	}
}

// promoteEvidence gives the path that was asked for to the first node with the worst verdict.
func (a *audit) promoteEvidence() {
	nodes := a.result.Cluster.Nodes
	i := slices.IndexFunc(nodes, func(n NodeResult) bool { return n.Verdict == Damaged && n.Evidence != "" })
	if !slices.ContainsFunc(nodes, func(n NodeResult) bool { return n.Verdict != Intact }) {
		i = slices.IndexFunc(nodes, func(n NodeResult) bool { return n.Evidence != "" })
	}
	if i < 0 {
		return
	}
	if err := durable.Rename(nodes[i].Evidence, a.options.Evidence); err != nil {
		a.client.options.Warn(err)
		return
	}
	nodes[i].Evidence, a.result.Evidence = a.options.Evidence, a.options.Evidence
}
