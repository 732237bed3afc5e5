package erasure

import (
	"slices"
	"sync"

	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

// A Want is a block to be fetched from the servers of its volume, each of which has one
// of its pieces. If it has only one, they all have that.
type Want struct {
	volume.Pieces
	// Found has, by holder, what has arrived and matches its id.
	Found [][]byte
	asked int
}

// NewWant returns a want for a volume with that many holders.
func NewWant(pieces volume.Pieces, holders int) *Want {
	return &Want{Pieces: pieces, Found: make([][]byte, holders)}
}

// IDAt returns the id of what a holder has.
func (w *Want) IDAt(holder int) bls.ID {
	if w.Len() == 1 {
		return w.At(0)
	}
	return w.At(holder)
}

// Offer keeps what a holder has sent, unless its hash is wrong. Holders may offer at once.
func (w *Want) Offer(holder int, data []byte) bool {
	good := len(data) > 0 && bls.NewBlock(data).ID() == w.IDAt(holder)
	if good {
		w.Found[holder] = data
	}
	return good
}

// Lacks returns how many more pieces it takes, if a block that is cut takes n.
func (w *Want) Lacks(n int) int {
	if w.Len() == 1 {
		n = 1
	}
	for _, piece := range w.Found {
		if piece != nil {
			n--
		}
	}
	return max(n, 0)
}

// Block returns the stored block, once it lacks nothing. code may be nil on a single server.
func (w *Want) Block(code *Code) ([]byte, error) {
	switch {
	case w.Len() == 1:
		return w.Found[slices.IndexFunc(w.Found, func(b []byte) bool { return b != nil })], nil
	case code == nil || w.Len() != code.Total():
		return nil, ErrUneven
	}
	return code.Join(w.Found)
}

// Gather asks as few of the holders as it takes, in the given order, until each want has n
// pieces or all have been asked. fetch makes the offers of one holder, beside the others.
func Gather(wants []*Want, n int, holders []int, fetch func(holder int, wants []*Want)) {
	for _, w := range wants {
		w.asked = 0
	}
	for {
		requests := map[int][]*Want{}
		for _, w := range wants {
			for lacks := w.Lacks(n); lacks > 0 && w.asked < len(holders); lacks, w.asked = lacks-1, w.asked+1 {
				requests[holders[w.asked]] = append(requests[holders[w.asked]], w)
			}
		}
		if len(requests) == 0 {
			return
		}
		var fetches sync.WaitGroup
		for holder, wants := range requests {
			fetches.Go(func() { fetch(holder, wants) })
		}
		fetches.Wait()
	}
}
