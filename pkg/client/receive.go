package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/erasure"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

// receive gets the blocks of some fetches, from as few servers as it takes.
func (d *download) receive(_ context.Context, fetches []*fetch) error {
	first := fetches[0]
	fetches = slices.DeleteFunc(slices.Clone(fetches), func(f *fetch) bool { return f.leaf.IsHole() })
	wants := make([]*erasure.Want, len(fetches))
	for i, f := range fetches {
		wants[i] = erasure.NewWant(f.leaf.Pieces, len(d.servers))
	}
	if err := d.gather(wants, &first.loans); err != nil {
		return err
	}
	for i, f := range fetches {
		if err := d.open(f, wants[i]); err != nil {
			return err
		}
	}
	return nil
}

func (d *download) gather(wants []*erasure.Want, loans *transport.Loans) error {
	if len(wants) == 0 {
		return nil
	} else if !d.shards.Spread() {
		return d.ask(d.servers[0], wants, loans)
	}
	var holders []int
	for _, l := range d.present() {
		holders = append(holders, l.piece)
	}
	var lent [volume.MaxShards]transport.Loans
	erasure.Gather(wants, d.shards.Data, holders, func(piece int, wants []*erasure.Want) {
		if err := d.ask(d.servers[piece], wants, &lent[piece]); err != nil {
			d.servers[piece].leave(err)
		}
	})
	*loans = slices.Concat(lent[:]...)
	return nil
}

// maxLoans are enough for a batch from an honest server.
const maxLoans = 8

func (d *download) ask(l *server, wants []*erasure.Want, loans *transport.Loans) error {
	req := &pb.GetBlocksRequest{Volume: d.ref, Name: []byte(d.named)}
	for _, w := range wants {
		id := w.IDAt(l.piece)
		req.Ids = append(req.Ids, id[:])
	}
	stream, err := l.css.GetBlocks(l.ctx, req)
	for err == nil {
		resp := new(pb.GetBlocksResponse)
		if loan := (&transport.Loan{Message: resp}); len(*loans) < maxLoans {
			*loans, err = append(*loans, loan), stream.RecvMsg(loan)
		} else {
			err = stream.RecvMsg(resp)
		}
		if err != nil {
			break
		}
		if n := len(resp.GetBlocks()); n == 0 || n > len(wants) {
			d.reportLoss(l)
			return errorf(ErrDamaged, "%v sent other blocks than it was asked for", l.Party)
		}
		for _, stored := range resp.GetBlocks() {
			if !wants[0].Offer(l.piece, stored) {
				d.reportLoss(l)
			}
			wants = wants[1:]
		}
	}
	if !errors.Is(err, io.EOF) {
		return err
	}
	if len(wants) > 0 {
		d.reportLoss(l)
	}
	return nil
}

// reportLoss does not wait for the block's turn, which a stream that breaks would never give it.
func (d *download) reportLoss(l *server) {
	if l.lacks(d.session.head) {
		return
	}
	isFirst := d.observeLoss(l)
	if isFirst && d.shards.Spread() { // the other nodes may make up for it, so no error would tell
		d.client.options.Warn(fmt.Errorf("%v has lost or altered a piece; 'tvm-agent audit --full' shows what is affected", l.Party))
	}
}

// open gives f its content, or the reason why it has none.
func (d *download) open(f *fetch, want *erasure.Want) error {
	if lacks := want.Lacks(d.shards.ToRead()); lacks > 0 {
		f.reason = challenge.Lost
		return d.checkLost(lacks)
	}
	stored, err := want.Block(d.code)
	if err != nil {
		return fmt.Errorf("%w: %w", challenge.ErrBadVolume, err)
	}
	if f.content, err = d.unseal(stored); err == nil && uint64(len(f.content)) != f.leaf.Length {
		err = fmt.Errorf("%w: a block is not as long as its leaf says", challenge.ErrBadVolume)
	}
	return err
}

// checkLost returns an error if a block is not known to be lost, because the nodes that
// are away may have what it lacks.
func (d *download) checkLost(lacks int) error {
	unheard := d.unheard()
	if d.options.Salvage { // nodes that can't catch up would hold it up for ever
		unheard = len(d.absences())
	}
	if !d.shards.Spread() || lacks > unheard {
		return nil
	}
	return cmp.Or(context.Cause(d.ctx), errorf(ErrUnreachable, "too few of the %d nodes of the volume %s can give their pieces of a block, which takes %d more: %s",
		len(d.servers), d.id.Volume, lacks, cmp.Or(listOf(d.absences()), "the others have not caught up")))
}
