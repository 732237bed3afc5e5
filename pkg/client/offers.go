package client

import "github.com/holdfast-pdp/holdfast/internal/volume"

// offers are the whole histories of a volume's servers after a rollback, by their pieces.
type offers struct {
	histories []history
	// away counts the nodes that have not answered, and need is how many it takes to read a version.
	away, need int
}

// fetchOffers returns the history for a recovery to build on, and what each server has.
func fetchOffers(s *session) (history, offers, error) {
	if !s.shards.Spread() || len(s.servers) == 0 {
		h, err := s.fetchHistory(1)
		return h, offers{}, err
	}
	o := offers{histories: make([]history, len(s.servers)), need: s.shards.ToRead()}
	err := s.eachSoon(1, func(l *server) (err error) {
		o.histories[l.piece], err = s.historyOf(l, 1)
		return err
	})
	if err != nil {
		return nil, o, err
	}
	o.away = len(s.absences())
	agreed, err := s.choose(o.histories, nil)
	if err != nil {
		return nil, o, err
	}
	return o.extend(agreed), o, nil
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
		if holders < o.need && holders+o.away >= o.need {
			return errorf(ErrUnreachable, "nothing was changed, because version %d may still be on nodes that are away; "+
				"start them, on empty folders under their old names if their disks are lost, and run this again", head.Version)
		}
	}
	return nil
}
