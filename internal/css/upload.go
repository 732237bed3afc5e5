package css

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

// An upload has two rhythms. Payloads go to disk every few megabytes, which bounds
// memory. Tags are checked, and the index written, far less often, because one
// check costs as much as taking in a thousand blocks.
const (
	writeBytes = 8 << 20
	writeLoans = 16

	settleBytes = 1 << 30
	// This bounds what stays in memory until then: nodes, and the tags of other pieces.
	settleHeldBytes = 8 << 20
	maxEpochsAtOnce = 16
	// Ids fall all over the index, so a large one has a page written for each object of a small batch.
	settleObjects = 1 << 16
	// settleDelay bounds what a slow upload loses if the server is killed.
	settleDelay = 5 * time.Second
)

// Upload implements the service.
func (s *Server) Upload(stream grpc.ClientStreamingServer[pb.UploadRequest, pb.UploadResponse]) error {
	first, err := stream.Recv()
	if errors.Is(err, io.EOF) {
		return transport.Invalid(errors.New("an upload must name its volume"))
	} else if err != nil {
		return err
	}
	id, err := s.own(stream.Context(), first.GetVolume())
	if err != nil {
		return err
	}
	slots := s.tenant(id.Tenant).uploads
	if !slots.TryAcquire(1) {
		return status.Errorf(codes.ResourceExhausted, "a tenant may run %d uploads at once; try again when one has ended", maxUploads)
	}
	defer slots.Release(1)
	u := &upload{volume: s.store.Volume(id), unsettled: newUnsettled(), checkTags: func(epoch uint32, tags *bls.Aggregate, longest int) error {
		return s.CheckTags(stream.Context(), id.Tenant, epoch, tags, longest)
	}}
	u.tagList, err = s.tagListOf(u.volume)
	if err != nil {
		return err
	}
	u.writes.SetLimit(store.Lanes)
	err = cmp.Or(u.run(receive(stream, first)), u.writes.Wait())
	if u.volume.Abandon(u.written); err != nil {
		return err
	}
	return stream.SendAndClose(&pb.UploadResponse{})
}

// A delivery is a message that has been hashed, or why there is none.
type delivery struct {
	blocks []store.Block
	nodes  []*volume.Node
	loan   *transport.Loan // of the blocks' bytes
	err    error
}

// receive reads and hashes while the handler sums up and checks.
func receive(stream grpc.ClientStreamingServer[pb.UploadRequest, pb.UploadResponse], first *pb.UploadRequest) <-chan delivery {
	deliveries := make(chan delivery, 4)
	go func() {
		defer close(deliveries)
		for d := parseUpload(first, nil); ; d = receiveOne(stream) {
			select {
			case deliveries <- d:
			case <-stream.Context().Done():
				return
			}
			if d.err != nil {
				return
			}
		}
	}()
	return deliveries
}

func receiveOne(stream grpc.ServerStream) delivery {
	req := new(pb.UploadRequest)
	loan := &transport.Loan{Message: req}
	d := parseUpload(req, stream.RecvMsg(loan))
	if len(d.blocks) > 0 {
		d.loan = loan
	}
	return d
}

func parseUpload(req *pb.UploadRequest, err error) (d delivery) {
	if err != nil {
		return delivery{err: err}
	}
	if len(req.GetBlocks())+len(req.GetNodes()) > transport.MaxItems {
		return delivery{err: transport.Invalid(fmt.Errorf("a message holds at most %d blocks and nodes; split it", transport.MaxItems))}
	}
	for _, b := range req.GetBlocks() {
		block := store.Block{Block: bls.NewBlock(b.GetData())}
		if size, tagSize := len(b.GetData()), len(b.GetTag()); size == 0 || size > bls.MaxBlockSize || tagSize != 0 && tagSize != len(block.Tag) {
			return delivery{err: transport.Invalid(fmt.Errorf("a block has 1 to %d bytes, and a tag %d", bls.MaxBlockSize, len(block.Tag)))}
		}
		if block.AllTags = b.GetAllTags(); len(block.AllTags) > volume.MaxShards*len(block.Tag) {
			return delivery{err: transport.Invalid(fmt.Errorf("a block has at most %d pieces", volume.MaxShards))}
		}
		copy(block.Tag[:], b.GetTag())
		d.blocks = append(d.blocks, block)
	}
	for _, b := range req.GetNodes() {
		node, err := volume.ParseNode(b)
		if err != nil {
			return delivery{err: transport.Invalid(err)}
		}
		d.nodes = append(d.nodes, node)
	}
	return d
}

type upload struct {
	checkTags func(epoch uint32, tags *bls.Aggregate, longest int) error
	volume    store.Volume
	tagList   tagList

	// Writes run in the background, so that the cores keep working while a sync waits.
	writes  errgroup.Group
	mu      sync.Mutex
	written []store.Written // not yet indexed
	failure error

	unwritten      []store.Block
	unwrittenBytes int
	loans          transport.Loans
	unsettled
}

// unsettled is what has arrived since the index was last written.
type unsettled struct {
	nodes                    []*volume.Node
	blocks, bytes, heldBytes int
	tags                     map[uint32]*bls.Aggregate // by key epoch
	longest                  int                       // of the tagged blocks
}

func newUnsettled() unsettled { return unsettled{tags: map[uint32]*bls.Aggregate{}} }

func (u *upload) run(deliveries <-chan delivery) error {
	timer := time.NewTimer(settleDelay)
	defer timer.Stop()
	for {
		select {
		case d, open := <-deliveries:
			if !open || d.err != nil {
				return u.finish(d.err)
			}
			if err := u.add(d); err != nil {
				return err
			}
			if u.bytes < settleBytes && u.heldBytes < settleHeldBytes && u.blocks+len(u.nodes) < settleObjects {
				continue
			}
		case <-timer.C:
		}
		if err := u.settle(); err != nil {
			return err
		}
		timer.Reset(settleDelay)
	}
}

// finish keeps what has arrived even if the stream broke, so that the next
// attempt need not send it.
func (u *upload) finish(cause error) error {
	if err := u.settle(); err != nil || cause == io.EOF { //nolint:errorlint // gRPC marks a clean end with this very value
		return err
	}
	if cause == nil {
		cause = status.Error(codes.Canceled, "the upload was abandoned")
	}
	return cause
}

func (u *upload) add(d delivery) error {
	for _, b := range d.blocks {
		allTags, err := u.tagList.admit(b)
		if err != nil {
			return transport.Invalid(err)
		}
		b.AllTags = allTags
		size := len(b.Bytes())
		if b.Tag != (bls.Tag{}) {
			epoch := volume.EpochOf(b.Bytes())
			if u.tags[epoch] == nil {
				if epoch == 0 || len(u.tags) == maxEpochsAtOnce {
					return transport.Invalid(fmt.Errorf("an upload's tagged blocks have key epochs from 1 on, and at most %d different ones", maxEpochsAtOnce))
				}
				u.tags[epoch] = new(bls.Aggregate)
			}
			if err := u.tags[epoch].Add(b.Block, b.Tag, bls.RandomCoefficient()); err != nil {
				return transport.Invalid(err)
			}
			u.longest = max(u.longest, size)
		}
		u.unwritten, u.unwrittenBytes, u.bytes = append(u.unwritten, b), u.unwrittenBytes+size, u.bytes+size
		u.blocks, u.heldBytes = u.blocks+1, u.heldBytes+len(b.AllTags)
	}
	for _, n := range d.nodes {
		u.nodes, u.heldBytes = append(u.nodes, n), u.heldBytes+len(n.Bytes)
	}
	if d.loan != nil {
		u.loans = append(u.loans, d.loan)
	}
	if u.unwrittenBytes >= writeBytes || len(u.loans) == writeLoans {
		return u.write()
	}
	return nil
}

func (u *upload) write() error {
	blocks, loans := u.unwritten, u.loans
	if u.unwritten, u.unwrittenBytes, u.loans = nil, 0, nil; len(blocks) == 0 {
		return nil
	}
	u.writes.Go(func() error {
		written, err := u.volume.Write(blocks)
		loans.Release()
		u.mu.Lock()
		defer u.mu.Unlock()
		u.written, u.failure = append(u.written, written...), cmp.Or(u.failure, err)
		return err
	})
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.failure
}

// settle checks the tags, and writes the index. A false tag would make an
// honest server fail its audits, so none gets that far.
func (u *upload) settle() error {
	if err := u.write(); err != nil || u.blocks+len(u.nodes) == 0 {
		return err
	}
	for epoch, tags := range u.tags {
		if err := u.checkTags(epoch, tags, u.longest); err != nil {
			return err
		}
	}
	if err := u.writes.Wait(); err != nil {
		return err
	}
	written, nodes := u.written, u.nodes
	u.written, u.unsettled = nil, newUnsettled()
	return u.volume.Add(written, nodes)
}
