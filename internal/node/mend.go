package node

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/holdfast-pdp/holdfast/internal/cluster"
	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/erasure"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

// batchBytes bounds the content whose pieces are in memory at once.
const batchBytes = 32 << 20

// A mend walks a volume's trees, and fetches what the node lacks. Everything is checked
// against the signed head before it is stored.
type mend struct {
	*share
	ctx  context.Context
	node *Node
	head *volume.SignedHead
	code *erasure.Code
	// peers are by their pieces, and order says which to ask first.
	peers []*peer
	order []int
	// deep reads every piece. Otherwise a tree node that is stored vouches for all below it.
	deep   bool
	report cluster.Repair

	seen map[digest.Hash]bool
	// lost has the pieces and tree nodes that could not be had, and the nodes above them.
	lost map[digest.Hash]bool
	// The batch. Children come before their parents.
	leaves []volume.Leaf
	nodes  []*volume.Node
	bytes  uint64
}

func (n *Node) newMend(ctx context.Context, s *share, goal *volume.SignedHead) *mend {
	m := &mend{share: s, ctx: ctx, node: n, head: goal, code: erasure.New(s.placement.Shards()), seen: map[digest.Hash]bool{}, lost: map[digest.Hash]bool{}}
	for piece, name := range s.placement.Holders {
		if m.peers = append(m.peers, n.peer(name, s.ID())); name != n.name {
			m.order = append(m.order, piece)
		}
	}
	// This spreads the load, and keeps one false node from spoiling every try.
	rand.Shuffle(len(m.order), func(i, j int) { m.order[i], m.order[j] = m.order[j], m.order[i] }) //nolint:gosec // nothing depends on its being secret
	return m
}

func (m *mend) visit(links []volume.Link) error {
	var hashes, missing []digest.Hash
	found := map[digest.Hash]*volume.Node{}
	for _, link := range links {
		if m.seen[link.Hash] {
			continue
		}
		b, err := m.Node(link.Hash)
		if err := cmp.Or(err, m.ctx.Err()); err != nil {
			return err
		}
		if found[link.Hash] = parseNode(link.Hash, b); found[link.Hash] == nil {
			hashes, missing = append(hashes, link.Hash), append(missing, link.Hash)
		} else if m.deep {
			hashes = append(hashes, link.Hash)
		}
	}
	for _, piece := range m.order {
		m.peers[piece].nodes(m.ctx, missing, found)
	}
	for _, hash := range hashes {
		if found[hash] == nil {
			m.seen[hash], m.lost[hash] = true, true
		} else if err := m.visitNode(found[hash], slices.Contains(missing, hash)); err != nil {
			return err
		}
	}
	return nil
}

func (m *mend) visitNode(n *volume.Node, missing bool) error {
	if m.seen[n.Hash] { // an earlier sibling has it too
		return nil
	}
	m.seen[n.Hash] = true
	err, leaves := m.visit(n.Children), slices.Clone(n.Tagged)
	for _, id := range n.Untagged { // the leaf of a small file has no epoch
		leaves = append(leaves, volume.Leaf{Pieces: volume.PiecesOf(id), Length: uint64(m.head.Params.SmallLimit)})
	}
	for i := 0; i < len(leaves) && err == nil; i++ {
		m.leaves = append(m.leaves, leaves[i])
		err = m.grow(leaves[i].Length)
	}
	if err != nil || !missing {
		return err
	}
	m.nodes = append(m.nodes, n)
	return m.grow(uint64(len(n.Bytes)))
}

func (m *mend) grow(bytes uint64) error {
	if m.bytes += bytes; m.bytes < batchBytes && len(m.leaves) < transport.MaxItems {
		return nil
	}
	return m.flush()
}

// flush stores what it can of the batch. One block that is beyond repair must not keep
// the others from being rebuilt.
func (m *mend) flush() error {
	leaves, nodes := m.leaves, m.nodes
	m.leaves, m.nodes, m.bytes = nil, nil, 0
	blocks, err := m.rebuild(leaves)
	if err != nil {
		return err
	}
	nodes = slices.DeleteFunc(nodes, func(n *volume.Node) bool {
		if slices.ContainsFunc(n.Children, func(l volume.Link) bool { return m.lost[l.Hash] }) || slices.ContainsFunc(n.Blocks(m.piece), func(id bls.ID) bool { return m.lost[id] }) {
			m.lost[n.Hash] = true
		}
		return m.lost[n.Hash]
	})
	var written []store.Written
	if len(blocks) > 0 {
		if written, err = m.PastQuota().Write(blocks); err != nil {
			return err
		}
	} else if len(nodes) == 0 {
		return nil
	}
	if err := m.PastQuota().Add(written, nodes); err != nil {
		return err
	}
	m.report.Pieces, m.report.TreeNodes = m.report.Pieces+uint64(len(blocks)), m.report.TreeNodes+uint64(len(nodes))
	return nil
}

func (m *mend) losses() error {
	if len(m.lost) == 0 {
		return nil
	}
	return fmt.Errorf("the other nodes have too little to rebuild %d pieces and tree nodes from%s", len(m.lost), m.absences())
}

func (m *mend) absences() (text string) {
	for _, piece := range m.order {
		if err := m.peers[piece].failure; err != nil {
			text += "; " + err.Error()
		}
	}
	return text
}
