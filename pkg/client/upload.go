package client

import (
	"cmp"
	"errors"
	"fmt"
	"io"

	"google.golang.org/grpc"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// An uploader sends each server its blocks and nodes in the order that it gets them. It
// opens a stream when it first needs one. It is not safe for concurrent use.
type uploader struct {
	session *session
	// healing says that no version depends on it, so that any one node is enough.
	healing bool
	queues  [volume.MaxShards]queue // by piece
}

type queue struct {
	stream grpc.ClientStreamingClient[pb.UploadRequest, pb.UploadResponse]
	blocks []*pb.Block
	nodes  [][]byte
	size   int
}

func (q *queue) full() bool {
	return q.size >= transport.MessageTarget || len(q.blocks)+len(q.nodes) == transport.MaxItems
}

// blocks queues one for each piece, or nil. Their bytes must stay as they are until the next send.
func (u *uploader) blocks(blocks []*pb.Block) error {
	for piece, b := range blocks {
		if q := &u.queues[piece]; b != nil {
			q.blocks, q.size = append(q.blocks, b), q.size+len(b.Data)+len(b.AllTags)
		}
	}
	return u.sendIfFull()
}

// node queues a tree node for all servers.
func (u *uploader) node(hash digest.Hash, node []byte) error {
	u.session.nodes.remember(hash, node)
	return u.nodeFor(node, u.session.servers...)
}

func (u *uploader) nodeFor(node []byte, servers ...*server) error {
	for _, l := range servers {
		q := &u.queues[l.piece]
		q.nodes, q.size = append(q.nodes, node), q.size+len(node)
	}
	return u.sendIfFull()
}

func (u *uploader) sendIfFull() error {
	for piece := range u.session.servers {
		if u.queues[piece].full() {
			return u.send()
		}
	}
	return nil
}

func (u *uploader) need() int {
	if u.healing {
		return 1
	}
	return u.session.shards.ToWrite()
}

// send hands what is queued to gRPC, which copies it.
func (u *uploader) send() error {
	err := u.session.each(u.need(), func(l *server) error { return u.queues[l.piece].send(l, u.session.ref) })
	for piece := range u.session.servers {
		u.queues[piece] = queue{stream: u.queues[piece].stream}
	}
	return err
}

// finish returns once the servers have checked and synced all that was queued.
func (u *uploader) finish() error {
	if err := u.send(); err != nil {
		return err
	}
	return u.session.each(u.need(), func(l *server) error { return u.queues[l.piece].finish() })
}

func (q *queue) send(l *server, ref *pb.VolumeRef) (err error) {
	req := &pb.UploadRequest{Blocks: q.blocks, Nodes: q.nodes}
	if q.size == 0 {
		return nil
	}
	if q.stream == nil {
		if q.stream, err = l.css.Upload(l.ctx); err != nil {
			return err
		}
		req.Volume = ref
	}
	if err = q.stream.Send(req); errors.Is(err, io.EOF) { // the reason is in the response
		err = cmp.Or(q.finish(), fmt.Errorf("%v ended the upload early", l.Party))
	}
	return err
}

func (q *queue) finish() error {
	if q.stream == nil {
		return nil
	}
	_, err := q.stream.CloseAndRecv()
	q.stream = nil
	return err
}
