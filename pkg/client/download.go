package client

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/holdfast-pdp/holdfast/internal/pipeline"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

// A sink takes a file's content in order.
type sink interface {
	Append(data []byte) error
	// Skip stands for n zeros.
	Skip(n uint64) error
}

// A download is the mirror of an ingest. One goroutine walks the trees and adds
// fetches; many get, check and decrypt blocks; and one writes, in order.
type download struct {
	*session
	head    *volume.SignedHead
	options GetOptions
	total   uint64
	named   string // the small file that was asked for by name
	result  GetResult
	add     func(*fetch, int) error
}

// A fetch is a block to get, or only a step to take in its turn.
type fetch struct {
	leaf volume.Leaf // a hole for a step
	// then gets the content, or why there is none.
	then func(content []byte, reason challenge.Reason) error

	content []byte
	reason  challenge.Reason
	// loans, in the first fetch of a batch, hold the contents of all.
	loans transport.Loans
}

func (d *download) run(walk func() error) error {
	return pipeline.Pipeline[*fetch]{
		MaxBytes: bytesPerBatch, MaxItems: chunksPerBatch, Work: d.receive,
		Finish: func(fetches []*fetch) error {
			for _, f := range fetches {
				if err := f.then(f.content, f.reason); err != nil {
					return err
				}
			}
			fetches[0].loans.Release()
			return nil
		},
	}.Run(d.ctx, func(add func(*fetch, int) error) error {
		d.add = add
		return walk()
	})
}

// step has do run in its turn, on the goroutine that writes.
func (d *download) step(do func() error) error {
	return d.add(&fetch{then: func([]byte, challenge.Reason) error { return do() }}, 0)
}

// copy has the chosen range of the file e written to out.
func (d *download) copy(e *volume.Entry, out sink) error {
	from, to := d.options.span(e)
	if from == to {
		return nil
	}
	if e.Kind == volume.Small {
		return d.copyLeaf(e.Name, 0, volume.Leaf{Pieces: volume.PiecesOf(e.Block), Length: e.Size}, "", from, to, out)
	}
	// A lost node at either end is left for the scan to meet.
	tree := bplusht.Open(d.nodes, e.Root, 0)
	first, _, errFirst := tree.AtByte(from)
	last, _, errLast := tree.AtByte(to - 1)
	for _, err := range []error{errFirst, errLast} {
		if err != nil && !volume.IsLost(err) {
			return err
		}
	}
	offset := first.Bytes
	for leaf, err := range volume.Leaves(tree, first.Items, last.Items+1) {
		var reason challenge.Reason
		if lost, ok := errors.AsType[*bplusht.LostError](err); ok {
			leaf, reason, err = volume.Leaf{Length: lost.Bytes}, challenge.LostIndex, nil
		}
		if err == nil {
			err = d.copyLeaf(e.Name, offset, leaf, reason, from, to, out)
		}
		if offset += leaf.Length; err != nil {
			return err
		}
	}
	return nil
}

// copyLeaf copies what the leaf at offset has of the range from from up to to. It has
// a reason if it is already known to be lost.
func (d *download) copyLeaf(name string, offset uint64, leaf volume.Leaf, reason challenge.Reason, from, to uint64, out sink) error {
	size := int(leaf.Length)
	if leaf.IsHole() {
		size = 0
	}
	from, to = max(from, offset), min(to, offset+leaf.Length)
	return d.add(&fetch{leaf: leaf, reason: reason, then: func(content []byte, reason challenge.Reason) error {
		if reason != "" {
			if err := d.damaged(Damage{Name: name, Offset: from, Length: to - from, Reason: reason}); err != nil {
				return err
			}
		}
		if d.result.Bytes += to - from; d.options.Progress != nil {
			d.options.Progress(d.result.Bytes, d.total)
		}
		if content == nil {
			return out.Skip(to - from)
		}
		return out.Append(content[from-offset : to-offset])
	}}, size)
}

// damaged records a loss, and ends the download unless it is to salvage the rest.
func (d *download) damaged(damage Damage) error {
	d.observeDamage() // a salvage may yet end in another error
	found := d.result.Damage
	if n := len(found); n > 0 && damage.Length > 0 && found[n-1].Name == damage.Name && found[n-1].Offset+found[n-1].Length == damage.Offset {
		found[n-1].Length += damage.Length
	} else {
		d.result.Damage = append(d.result.Damage, damage)
	}
	if d.options.Salvage {
		return nil
	}
	return fmt.Errorf("%w: %v; --salvage gets the rest, with zeros in its place", ErrDamaged, damage)
}

// tee tells the caller of e in its turn, and returns the sink for its content.
func (d *download) tee(e *volume.Entry, out sink) (sink, error) {
	if d.options.Tee == nil {
		return out, nil
	}
	entry, err := d.describe(e)
	if err != nil {
		return nil, err
	}
	both := &teeSink{out, streamSink{ctx: d.ctx}}
	return both, d.step(func() (err error) {
		both.copy.out, err = d.options.Tee(entry)
		return err
	})
}

type teeSink struct {
	out  sink
	copy streamSink
}

func (s *teeSink) Append(data []byte) error {
	return errors.Join(s.out.Append(data), s.copy.Append(data))
}
func (s *teeSink) Skip(n uint64) error { return errors.Join(s.out.Skip(n), s.copy.Skip(n)) }

// A streamSink writes holes out.
type streamSink struct {
	ctx context.Context
	out io.Writer
}

func (s streamSink) Append(data []byte) error {
	_, err := s.out.Write(data)
	return err
}

func (s streamSink) Skip(n uint64) (err error) {
	for n > 0 && err == nil {
		chunk := min(n, uint64(len(zeros)))
		n, err = n-chunk, errors.Join(s.Append(zeros[:chunk]), context.Cause(s.ctx))
	}
	return err
}
