package client

import (
	"errors"
	"fmt"
	"io"

	"google.golang.org/grpc"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/transport"
)

// An uploader sends blocks and nodes in the order that it gets them. It opens a
// stream when it first needs one. It is not safe for concurrent use.
type uploader struct {
	session *session
	stream  grpc.ClientStreamingClient[pb.UploadRequest, pb.UploadResponse]
	next    *pb.UploadRequest
	size    int
}

func (u *uploader) add(size int, fill func(*pb.UploadRequest)) error {
	if u.next == nil {
		u.next = new(pb.UploadRequest)
	}
	fill(u.next)
	if u.size += size; u.size >= transport.MessageTarget || len(u.next.Blocks)+len(u.next.Nodes) == transport.MaxItems {
		return u.send()
	}
	return nil
}

// block queues a block, whose bytes must stay as they are until the next send.
func (u *uploader) block(b *pb.Block) error {
	return u.add(len(b.Data), func(req *pb.UploadRequest) { req.Blocks = append(req.Blocks, b) })
}

func (u *uploader) node(hash digest.Hash, node []byte) error {
	u.session.nodes.remember(hash, node)
	return u.add(len(node), func(req *pb.UploadRequest) { req.Nodes = append(req.Nodes, node) })
}

// send hands what is queued to gRPC, which copies it.
func (u *uploader) send() (err error) {
	req := u.next
	if req == nil {
		return nil
	}
	u.next, u.size = nil, 0
	if u.stream == nil {
		if u.stream, err = u.session.client.css.Upload(u.session.ctx); err != nil {
			return err
		}
		req.Volume = u.session.ref
	}
	if err = u.stream.Send(req); errors.Is(err, io.EOF) { // the reason is in the response
		if err = u.finish(); err == nil {
			err = fmt.Errorf("%v ended the upload early", u.session.client.server())
		}
	}
	return err
}

// finish returns once the server has checked and synced all that was queued.
func (u *uploader) finish() error {
	if err := u.send(); err != nil || u.stream == nil {
		return err
	}
	_, err := u.stream.CloseAndRecv()
	u.stream = nil
	return err
}
