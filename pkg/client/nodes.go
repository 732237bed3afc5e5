package client

import (
	"slices"
	"sync"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/transport"
)

const generationBytes = 16 << 20

// remoteNodes reads tree nodes from the server, through a cache that lasts for one
// operation. The trees check each node as they use it.
type remoteNodes struct {
	session *session

	mu         sync.Mutex
	young, old map[digest.Hash][]byte // the old generation goes when the young one is full
	youngBytes int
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

// fetch asks for nodes, and returns the first. The server may send only some.
func (r *remoteNodes) fetch(hashes []digest.Hash) (first []byte, _ error) {
	req := &pb.GetNodesRequest{Volume: r.session.ref}
	for i := range hashes {
		req.Hashes = append(req.Hashes, hashes[i][:])
	}
	resp, err := r.session.client.css.GetNodes(r.session.ctx, req)
	nodes := resp.GetNodes()
	if len(nodes) == 0 || len(nodes) > len(hashes) {
		return nil, err
	}
	for i, hash := range hashes[:len(nodes)] {
		r.remember(hash, nodes[i])
	}
	return nodes[0], nil
}

// Node implements bplusht.Source and hht.Source.
func (r *remoteNodes) Node(hash digest.Hash) ([]byte, error) {
	if node := r.cached(hash); node != nil {
		return node, nil
	}
	return r.fetch([]digest.Hash{hash})
}

// Prefetch saves a round trip for each node of a scan.
func (r *remoteNodes) Prefetch(hashes []digest.Hash) {
	hashes = slices.DeleteFunc(slices.Clone(hashes), func(h digest.Hash) bool { return r.cached(h) != nil })
	if len(hashes) > 1 {
		_, _ = r.fetch(hashes[:min(len(hashes), transport.MaxItems)]) // Node will meet any error again
	}
}
