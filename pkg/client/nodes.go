package client

import (
	"cmp"
	"context"
	"slices"
	"sync"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

const generationBytes = 16 << 20

// remoteNodes reads tree nodes from the server, through a cache that lasts for one
// operation.
type remoteNodes struct {
	session *session
	// only, if set, is the one node of a cluster to read from.
	only *server
	// onLoss is told of a server that has the session's version, and fails to deliver a node.
	// Every read of a tree passes here, so no caller can forget a loss.
	onLoss func(*server)

	mu         sync.Mutex
	young, old map[digest.Hash][]byte // the old generation goes when the young one is full
	youngBytes int
}

// fresh returns a reader like r with an empty cache.
func (r *remoteNodes) fresh() *remoteNodes {
	return &remoteNodes{session: r.session, only: r.only, onLoss: r.onLoss}
}

// probe returns a reader for asking whether a server has a node. It records no loss.
func probe(s *session, l *server) *remoteNodes {
	return &remoteNodes{session: s, only: l, onLoss: func(*server) {}}
}

func (r *remoteNodes) cached(hash digest.Hash) []byte {
	r.mu.Lock()
	defer r.mu.Unlock()
	if node := r.young[hash]; node != nil {
		return node
	}
	return r.old[hash]
}

func (r *remoteNodes) remember(hash digest.Hash, node []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.young == nil || r.youngBytes > generationBytes {
		r.young, r.old, r.youngBytes = map[digest.Hash][]byte{}, r.young, 0
	}
	r.young[hash], r.youngBytes = node, r.youngBytes+len(hash)+len(node)
}

// fetch asks for nodes, and returns the first. A cluster has lost it only if all its nodes have.
func (r *remoteNodes) fetch(hashes []digest.Hash) (first []byte, _ error) {
	s := r.session
	if r.only != nil || !s.shards.Spread() {
		return r.fetchFrom(cmp.Or(r.only, s.servers[0]), hashes)
	}
	for _, l := range s.present() {
		first, err := r.fetchFrom(l, hashes)
		if first != nil {
			return first, nil
		}
		if err != nil {
			l.leave(err)
		}
	}
	if absences := s.absences(); len(absences) > 0 {
		return nil, cmp.Or(context.Cause(s.ctx), errorf(ErrUnreachable, "the nodes that answer lack a part of the index: %s", listOf(absences)))
	}
	return nil, nil
}

func isNode(hash digest.Hash, b []byte) bool {
	n, err := volume.ParseNode(b)
	return err == nil && n.Hash == hash
}

// fetchFrom keeps the nodes that are sound. The server may send only some.
func (r *remoteNodes) fetchFrom(l *server, hashes []digest.Hash) (first []byte, _ error) {
	req := &pb.GetNodesRequest{Volume: r.session.ref}
	for i := range hashes {
		req.Hashes = append(req.Hashes, hashes[i][:])
	}
	resp, err := l.css.GetNodes(l.ctx, req)
	if err != nil {
		return nil, err
	}
	nodes := resp.GetNodes()
	if len(nodes) == 0 || len(nodes) > len(hashes) {
		nodes = [][]byte{nil}
	}
	isLoss := false
	for i, hash := range hashes[:len(nodes)] {
		if isNode(hash, nodes[i]) {
			r.remember(hash, nodes[i])
			continue
		}
		isLoss = true
		nodes[i] = nil
		if r.only != nil || !r.session.shards.Spread() { // no other server could have it
			r.remember(hash, missingNode)
		}
	}
	if isLoss && !l.lacks(r.session.head) {
		r.onLoss(l)
	}
	return nodes[0], nil
}

// missingNode is in the cache for a node that there is no use in asking for again.
var missingNode = []byte{}

// Node implements bplusht.Source and hht.Source. The bytes are empty if the node is missing or altered.
func (r *remoteNodes) Node(hash digest.Hash) ([]byte, error) {
	if node := r.cached(hash); node != nil {
		return node, nil
	}
	return r.fetch([]digest.Hash{hash})
}

// Prefetch saves a round trip for each node of a scan or a long change.
func (r *remoteNodes) Prefetch(hashes []digest.Hash) {
	hashes = slices.DeleteFunc(slices.Clone(hashes), func(h digest.Hash) bool { return r.cached(h) != nil })
	if len(hashes) > 1 {
		_, _ = r.fetch(hashes[:min(len(hashes), transport.MaxItems)]) // Node will meet any error again
	}
}
