package client

import (
	"fmt"
	"slices"
	"strings"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// offers are the whole histories of a volume's servers after a rollback, by their pieces.
type offers struct {
	histories []history
	// away names the nodes that have not answered.
	away []string
	// need is how many nodes it takes to read a version, and spare how many a write can do without.
	need, spare int
}

// fetchOffers returns the history for a recovery to build on, and what each server has.
func fetchOffers(s *session) (history, offers, error) {
	if !s.shards.Spread() {
		h, err := s.fetchHistory(1)
		return h, offers{}, err
	}
	if len(s.servers) == 0 {
		if len(s.state.Holders) == 0 {
			s.client.options.Warn(fmt.Errorf("no node that is up knows the volume %s, and this agent does not know which nodes had it; "+
				"start every node that has its disk before you give any version up", s.id.Volume))
		}
		return nil, offers{away: formerHolders(s), need: s.shards.ToRead()}, nil
	}
	o := offers{histories: make([]history, len(s.servers)), away: formerHolders(s), need: s.shards.ToRead()}
	o.spare = len(s.servers) - s.shards.ToWrite()
	err := s.eachSoon(1, func(l *server) (err error) {
		o.histories[l.piece], err = s.historyOf(l, 1)
		return err
	})
	if err != nil {
		return nil, o, err
	}
	for _, l := range s.servers {
		if l.absence() != nil {
			o.away = append(o.away, l.Name)
		}
	}
	agreed, err := s.choose(o.histories, nil)
	if err != nil {
		return nil, o, err
	}
	if s.etcdRollback(agreed.latest()) != nil { // or else the other nodes may yet catch up with it
		agreed = o.shorten(agreed)
	}
	return o.extend(agreed), o, nil
}

// formerHolders returns the nodes that had the volume when this agent last used it, that the
// cluster does not name now, and that may still have it.
func formerHolders(s *session) (names []string) {
	addresses := s.client.readDirectory()
	var links []*link
	for _, name := range s.state.Holders {
		if !slices.ContainsFunc(s.servers, func(l *server) bool { return l.Name == name }) {
			links = append(links, s.dial(nodeAt(name, addresses[name])))
		}
	}
	answers := make([]*pb.GetPlacementResponse, len(links))
	errs := together(links, s.client.options.NodeTimeout, func(i int) (err error) {
		answers[i], err = links[i].cluster.GetPlacement(links[i].ctx, &pb.GetPlacementRequest{Volume: s.ref})
		return err
	})
	for i, l := range links {
		// One that has just come back names itself, or knows a volume that the others have forgotten.
		holders := answers[i].GetHolders()
		namesItself := slices.ContainsFunc(holders, func(h *pb.Holder) bool { return h.GetName() == l.Name })
		if errs[i] != nil || namesItself || len(s.servers) == 0 && len(holders) > 0 {
			names = append(names, l.Name)
		}
	}
	return names
}

// shorten returns the longest beginning of agreed that can still be read, or agreed if none can.
// With many data shards, most nodes may have a version and yet be too few.
func (o offers) shorten(agreed history) history {
	if o.holders(agreed.latest())+len(o.away) >= o.need {
		return agreed
	}
	var best history
	for _, h := range o.histories {
		if h.version() > best.version() && agreed.has(h.latest()) && o.holders(h.latest()) >= o.need {
			best = h
		}
	}
	if best == nil {
		return agreed
	}
	return best
}

// extend returns the longest history that continues agreed and can still be read. Nodes on
// new disks may be the majority, and must not outvote those that have the data.
//
// A false offer gains nothing by this. It is not pinned, and the version that builds on it
// needs the receipts of a write quorum.
func (o offers) extend(agreed history) history {
	best := agreed
	for _, h := range o.histories {
		if h.version() > best.version() && h.has(agreed.latest()) && o.holders(h.latest()) >= o.need {
			best = h
		}
	}
	return best
}

// stranded returns the heads that follow the missing ones, or the offered history, on too few nodes
// to be read and on too many for a write to do without. Those nodes would refuse another head of the
// same number, so a recovery must give these up too, although no agent may have heard of them.
func (o offers) stranded(offered history, missing []*volume.SignedHead) []*volume.SignedHead {
	last := offered.latest()
	if len(missing) > 0 {
		last = missing[len(missing)-1]
	}
	var longest []*volume.SignedHead
	for _, h := range o.histories {
		later := h.after(last)
		if h.has(last) && len(later) > len(longest) && o.holders(later[0]) > o.spare {
			longest = later
		}
	}
	return longest
}

func (o offers) holders(head *volume.SignedHead) int {
	count := 0
	for _, h := range o.histories {
		if h.has(head) {
			count++
		}
	}
	return count
}

// checkLost returns an error if a version only seems lost because some nodes are away.
func (o offers) checkLost(lost []*volume.SignedHead) error {
	for _, head := range lost {
		holders := o.holders(head)
		if holders < o.need && holders+len(o.away) >= o.need {
			return errorf(ErrUnreachable, "nothing was changed, because version %d may still be on nodes that are away (%s); "+
				"start them, on empty folders under their old names if their disks are lost, and run this again", head.Version, strings.Join(o.away, ", "))
		}
	}
	return nil
}
