package node

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

// peerWait is how long another node may stay silent in a call.
const peerWait = 20 * time.Second

// A peer is another node, for the length of one task. It is trusted for nothing.
type peer struct {
	name    string
	ref     *pb.VolumeRef
	storage pb.StorageServiceClient
	cluster pb.ClusterServiceClient
	// failure ends the asking, so that a node that hangs costs one wait.
	failure error
}

func (n *Node) peer(name string, id volume.ID) *peer {
	p, member := &peer{name: name, ref: &pb.VolumeRef{Tenant: id.Tenant, Volume: id.Volume}}, n.known()[name]
	if !member.Live {
		p.failure = fmt.Errorf("%w from %s, which is away", transport.ErrUnreachable, name)
		return p
	}
	conn, err := n.peers.To(name, member.Address)
	p.storage, p.cluster, p.failure = pb.NewStorageServiceClient(conn), pb.NewClusterServiceClient(conn), err
	return p
}

// patiently returns a context that ends when alive has not been called for peerWait.
func patiently(ctx context.Context) (_ context.Context, alive, end func()) {
	ctx, cancel := context.WithCancel(ctx)
	timer := time.AfterFunc(peerWait, cancel)
	return ctx, func() { timer.Reset(peerWait) }, func() {
		timer.Stop()
		cancel()
	}
}

// call does nothing once a call has failed.
func (p *peer) call(ctx context.Context, do func(ctx context.Context, alive func()) error) {
	if p.failure == nil {
		ctx, alive, end := patiently(ctx)
		defer end()
		p.failure = transport.Explain(p.name, do(ctx, alive))
	}
}

// head returns the peer's word on its head of a version, or nil. Zero stands for its latest.
func (p *peer) head(ctx context.Context, version uint64) (head *volume.SignedHead) {
	p.call(ctx, func(ctx context.Context, _ func()) error {
		resp, err := p.storage.GetHeads(ctx, &pb.GetHeadsRequest{Volume: p.ref, FromVersion: version})
		if chain, _ := volume.ParseChain(volume.ID{Tenant: p.ref.GetTenant(), Volume: p.ref.GetVolume()}, resp.GetHeads()); chain != nil {
			head = chain[0]
		}
		return err
	})
	return head
}

// has reports whether the peer says that its history has a head. It holds for version zero.
func (p *peer) has(ctx context.Context, version uint64, hash digest.Hash) bool {
	return version == 0 || hashOf(p.head(ctx, version)) == hash
}

// hasRoots reports whether the peer has the roots of a version. It collects parents first, so it
// then has all below them.
func (p *peer) hasRoots(ctx context.Context, head *volume.SignedHead) bool {
	var roots []digest.Hash
	for _, link := range head.Links() {
		roots = append(roots, link.Hash)
	}
	found := map[digest.Hash]*volume.Node{}
	p.nodes(ctx, roots, found)
	return len(found) == len(roots)
}

// chain returns the heads from a version up to last, or nil. Their hashes vouch for them.
func (p *peer) chain(ctx context.Context, from uint64, last *volume.SignedHead) (chain []*volume.SignedHead) {
	p.call(ctx, func(ctx context.Context, alive func()) error {
		for next := from; next <= last.Version; next = from + uint64(len(chain)) {
			resp, err := p.storage.GetHeads(ctx, &pb.GetHeadsRequest{Volume: p.ref, FromVersion: next})
			page, _ := volume.ParseChain(last.ID, resp.GetHeads())
			if alive(); page == nil || page[0].Version != next || len(chain) > 0 && !page[0].Follows(chain[len(chain)-1]) {
				return err
			}
			chain = append(chain, page...)
		}
		return nil
	})
	if n := last.Version - from + 1; uint64(len(chain)) >= n && chain[n-1].Hash == last.Hash {
		return append(chain[:n-1], last) // whose signature has been checked
	}
	return nil
}

// nodes adds those of the wanted tree nodes that the peer has to found.
func (p *peer) nodes(ctx context.Context, wanted []digest.Hash, found map[digest.Hash]*volume.Node) {
	wanted = slices.DeleteFunc(slices.Clone(wanted), func(h digest.Hash) bool { return found[h] != nil })
	p.call(ctx, func(ctx context.Context, alive func()) error {
		for len(wanted) > 0 {
			req := &pb.GetNodesRequest{Volume: p.ref}
			for i := range min(len(wanted), transport.MaxItems) {
				req.Hashes = append(req.Hashes, wanted[i][:])
			}
			resp, err := p.storage.GetNodes(ctx, req)
			if alive(); len(resp.GetNodes()) == 0 || len(resp.GetNodes()) > len(wanted) {
				return err
			}
			for _, b := range resp.GetNodes() {
				if node := parseNode(wanted[0], b); node != nil {
					found[node.Hash] = node
				}
				wanted = wanted[1:]
			}
		}
		return nil
	})
}

// parseNode returns nil unless b is the tree node with that hash.
func parseNode(hash digest.Hash, b []byte) *volume.Node {
	if node, err := volume.ParseNode(b); err == nil && node.Hash == hash {
		return node
	}
	return nil
}

// pieces calls use with what the peer sends for each id in turn.
func (p *peer) pieces(ctx context.Context, ids []bls.ID, use func(i int, piece *pb.GetPiecesResponse)) {
	req := &pb.GetPiecesRequest{Volume: p.ref}
	for i := range ids {
		req.Ids = append(req.Ids, ids[i][:])
	}
	p.call(ctx, func(ctx context.Context, alive func()) error {
		stream, err := p.cluster.GetPieces(ctx, req)
		for i := 0; i < len(ids) && err == nil; i++ {
			var piece *pb.GetPiecesResponse
			if piece, err = stream.Recv(); err == nil {
				alive()
				use(i, piece)
			}
		}
		return err
	})
}

func (p *peer) powers(ctx context.Context, epoch uint32) (powers []byte) {
	p.call(ctx, func(ctx context.Context, _ func()) error {
		resp, err := p.cluster.GetPowers(ctx, &pb.GetPowersRequest{Tenant: p.ref.GetTenant(), KeyEpoch: epoch})
		powers = resp.GetPowers()
		return err
	})
	return powers
}

// prove returns the peer's answer to a challenge. TLS says whose it is, so its signature is left out.
func (p *peer) prove(ctx context.Context, head *volume.SignedHead, c challenge.Challenge) (io.ReadCloser, error) {
	encoded, err := c.MarshalBinary()
	if err := cmp.Or(p.failure, err); err != nil {
		return nil, err
	}
	r, w := io.Pipe()
	go func() {
		ctx, cancel := context.WithTimeout(ctx, transport.AnswerTime(peerWait, &head.Head, &c))
		defer cancel()
		ctx, alive, end := patiently(ctx)
		defer end()
		stream, err := p.storage.Prove(ctx, &pb.ProveRequest{Volume: p.ref, Version: head.Version, HeadHash: head.Hash[:], Challenge: encoded})
		for err == nil {
			var resp *pb.ProveResponse
			if resp, err = stream.Recv(); len(resp.GetAnswer()) > 0 {
				alive()
				_, err = w.Write(resp.GetAnswer())
			}
		}
		w.CloseWithError(transport.Explain(p.name, err))
	}()
	return r, nil
}
