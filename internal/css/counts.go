package css

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/hht"
	"github.com/holdfast-pdp/holdfast/pkg/vfc"
)

// saveCountsEvery bounds the counting that a kill undoes. No audit waits for a sync.
const saveCountsEvery = 2 * time.Second

type tracker struct {
	mu sync.Mutex
	*vfc.Tracker
	unsaved bool
}

// readTracker calls use with the tracker of a volume that exists.
func (s *Server) readTracker(v store.Volume, use func(*tracker)) {
	entry, _ := s.trackers.LoadOrStore(v.ID(), new(tracker))
	t := entry.(*tracker)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.Tracker == nil {
		t.Tracker = new(vfc.Tracker)
		if saved, _ := v.Counts(); t.UnmarshalBinary(saved) != nil { // then counting begins afresh
			t.Tracker = new(vfc.Tracker)
		}
	}
	use(t)
}

// withTracker is readTracker for a change.
func (s *Server) withTracker(v store.Volume, change func(*vfc.Tracker)) {
	s.readTracker(v, func(t *tracker) {
		change(t.Tracker)
		t.unsaved = true
	})
}

func (s *Server) saveCounts() (err error) {
	s.trackers.Range(func(id, _ any) bool {
		v := s.store.Volume(id.(volume.ID))
		var counts []byte
		s.readTracker(v, func(t *tracker) {
			if t.unsaved {
				counts, _ = t.AppendBinary(nil) // never fails
			}
			t.unsaved = false
		})
		if counts != nil {
			err = errors.Join(err, v.PutCounts(counts))
		}
		return true
	})
	return err
}

// count records that those of the names which are small files were asked for, and
// returns the change to the Huffman tree that is due, if any. Damage is for audits to
// report, so here it only means no count and no proposal.
func (s *Server) count(v store.Volume, names []string) (proposal *pb.Proposal) {
	head, _ := v.Latest()
	if head == nil || head.Small.Files == 0 {
		return nil
	}
	index := volume.OpenIndex(v, &head.Head)
	names = slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		e, _ := index.Lookup(name)
		return e == nil || e.Kind != volume.Small
	})
	s.readTracker(v, func(t *tracker) {
		due := false
		for _, name := range names {
			due, t.unsaved = t.Record(name, head.Small.Files), true
		}
		if due {
			_ = t.Review(hht.Open(v, head.Small).All())
		}
		proposal = propose(t.Tracker, names)
	})
	return proposal
}

func propose(t *vfc.Tracker, names []string) *pb.Proposal {
	if t.WantsRebuild() {
		return &pb.Proposal{Rebuild: true}
	}
	for _, name := range names {
		if cold, ok := t.SwapFor(name); ok {
			t.Swapped(name) // if the tenant does not, the next review proposes it again
			return &pb.Proposal{Hot: []byte(name), Cold: []byte(cold)}
		}
	}
	return nil
}

// GetCounts implements the service.
func (s *Server) GetCounts(ctx context.Context, req *pb.GetCountsRequest) (*pb.GetCountsResponse, error) {
	id, err := s.Readable(ctx, req.GetVolume())
	if err != nil {
		return nil, err
	}
	resp := new(pb.GetCountsResponse)
	s.readTracker(s.store.Volume(id), func(t *tracker) { resp.Counts, err = t.Counts.AppendBinary(nil) })
	return resp, err
}
