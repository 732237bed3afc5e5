package client

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/codes"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// A recovery is a rollback that the next commit is to end.
type recovery struct {
	params  volume.Params
	offered *volume.SignedHead // nil if the server has no head
	offers  offers
	// missing leads from the last head that the server shares up to the session's head.
	missing []*volume.SignedHead
	// replaced are the server's own heads after that shared one.
	replaced []*volume.SignedHead
	// overwritten are the heads that some nodes of a cluster have of yet another history.
	overwritten []*volume.SignedHead
	// forgotten says that versions are lost whose heads neither the agent nor the KMC has.
	forgotten bool
}

// beginRecovery makes the latest acknowledged head the session's, and returns the lost ones.
// The KMC's history decides. The pin counts if it extends that, or the server's, and is given up otherwise.
func (s *session) beginRecovery() (lost []*volume.SignedHead, _ error) {
	pin, err := s.pin(&s.state)
	if err != nil {
		return nil, err
	}
	witnessed, unverified, err := s.witnessed()
	if err != nil {
		return nil, err
	}
	known, lodged, err := s.knownHeads(witnessed)
	if err != nil {
		return nil, err
	}
	if err := s.checkOwnVolume(append([]acknowledgement{s.lodged}, witnessed...)); err != nil {
		return nil, err
	}
	if lodged == nil && pin == nil && len(unverified) > 0 {
		return nil, fmt.Errorf("%s has only a version that nobody else knows and no key verifies; %s", s.statePath(), deleteState)
	}
	if lodged == nil && pin == nil {
		return nil, fmt.Errorf("the KMC has a head of the volume %s, and lists none; tell its operator", s.id.Volume)
	}
	r := &recovery{params: cmp.Or(lodged, pin).Params}
	s.history, r.offers, err = fetchOffers(s, lodged, known)
	if err != nil {
		return nil, err
	}
	r.offered = s.history.latest()
	for _, w := range witnessed { // other agents may have pinned it, and would not accept another history
		chain, linked := s.history.lacks(w.head, known)
		if linked && len(chain) > 0 && (s.history.has(pin) || slices.Contains(chain, known[pin.Hash])) {
			pin = w.head
		}
	}
	fromPin, pinIsLinked := s.history.lacks(pin, known)
	r.missing, _ = s.history.lacks(lodged, known) // the KMC has every head up to its latest
	// A server lets its own heads be replaced only by those that the KMC has.
	extends := len(fromPin) > 0 && len(r.missing) == 0 && versionOf(r.offered) < fromPin[0].Version
	if lost = r.missing; pinIsLinked && (extends || slices.Contains(fromPin, lodged)) {
		r.missing, lost = fromPin, fromPin
	} else {
		lost = slices.Concat(lost, slices.DeleteFunc(fromPin, func(h *volume.SignedHead) bool { return slices.Contains(r.missing, h) }))
	}
	r.forgotten = !pinIsLinked || len(unverified) > 0
	for _, w := range witnessed {
		chain, linked := s.history.lacks(w.head, known)
		r.forgotten = r.forgotten || !linked
		lost = slices.Concat(lost, slices.DeleteFunc(chain, func(h *volume.SignedHead) bool { return slices.Contains(lost, h) }))
	}
	stranded := r.offers.stranded(s.history, r.missing)
	r.missing = slices.Concat(r.missing, stranded)
	r.overwritten = r.offers.overwritten(r.chain(s.history), s.history)
	for _, head := range slices.Concat(stranded, r.overwritten) {
		if !volume.ContainsHead(lost, head.Hash) {
			lost = append(slices.Clip(lost), head)
		}
	}
	// Nodes replace another history by the KMC's unasked, so only etcd may still know of one.
	r.forgotten = r.forgotten || s.most(func(l *server) bool {
		var hash digest.Hash
		copy(hash[:], l.decision.GetHash())
		return known[hash] == nil && r.isForeign(s.history, l.decision.GetVersion(), hash[:])
	})
	s.recovery = r
	s.head = r.offered
	if len(r.missing) > 0 {
		s.head = r.missing[len(r.missing)-1]
		r.replaced = s.history.after(s.history.at(r.missing[0].Version - 1))
	}
	return lost, s.passOfferedVersions()
}

// passOfferedVersions signs empty versions until the session's head is as high as any that a server
// has. A server's latest version only ever rises, so that a lower one proves a rollback.
func (s *session) passOfferedVersions() error {
	r := s.recovery
	for s.head != nil && s.head.Version < max(versionOf(r.offered), r.offers.highest()) {
		filler := s.head.Next(time.Now(), volume.Change{Op: volume.OpExpire})
		filler.KeyEpoch = s.epoch()
		signed, err := filler.Sign(s.secret(filler.KeyEpoch))
		if err != nil {
			return err
		}
		s.head = signed
		r.missing = append(slices.Clip(r.missing), signed)
	}
	return nil
}

// checkOwnVolume refuses a recovery that would give up the versions of another server's volume of
// the same name. The pin's rollback is found before that shows.
func (s *session) checkOwnVolume(heads []acknowledgement) error {
	pinned, _ := s.checkAcknowledgement(s.state.Pin, s.state.Receipt) // there may be no pin
	for _, known := range heads {
		if known.head != nil && known.server != pinned.server && !s.answersFor(known) {
			return s.elsewhere(nil, known.server)
		}
	}
	return nil
}

// chain returns the whole history that the new version is to follow.
func (r *recovery) chain(offered history) history {
	if len(r.missing) == 0 {
		return offered
	}
	return append(offered.upTo(r.missing[0].Version-1), page{heads: r.missing})
}

// headsFor returns the heads that a server is sent before the new one. A node on a new disk may have
// all that the new head keeps, and yet no head, if the others have collected what an earlier head keeps.
func (r *recovery) headsFor(l *server, offered history) []*volume.SignedHead {
	if r.offers.histories == nil {
		return r.missing
	}
	own := r.offers.histories[l.piece]
	shared := offered.upTo(r.missing[0].Version - 1).after(nil)
	return slices.Concat(slices.DeleteFunc(shared, own.has), r.missing)
}

// knownHeads returns, by their hashes, the heads of the agent's log, those that it has kept, and the KMC's.
func (s *session) knownHeads(witnessed []acknowledgement) (known map[digest.Hash]*volume.SignedHead, lodged *volume.SignedHead, _ error) {
	known = s.loggedHeads()
	if pin, err := volume.ParseHead(s.state.Pin); err == nil {
		known[pin.Hash] = pin
	}
	for _, w := range witnessed {
		known[w.head.Hash] = w.head
	}
	for from := uint64(1); ; from = lodged.Version + 1 {
		ctx, cancel := context.WithTimeout(s.ctx, s.client.options.Timeout)
		resp, err := s.client.kmc.ListHeads(ctx, &pb.ListHeadsRequest{Volume: s.ref, FromVersion: from})
		cancel()
		if err != nil || len(resp.GetHeads()) == 0 {
			return known, lodged, transport.Explain("the KMC, which a recovery needs", err)
		}
		chain, err := volume.ParseChain(s.id, resp.GetHeads())
		if err == nil && chain[0].Version != from {
			err = fmt.Errorf("it lacks version %d", from)
		} else if err == nil {
			err = chain[len(chain)-1].Verify(s.keys.public...)
		}
		if err != nil {
			return nil, nil, fmt.Errorf("the KMC's record is false: %w", err)
		}
		for _, lodged = range chain {
			known[lodged.Hash] = lodged
		}
	}
}

// lacks returns head and those of its ancestors that h does not have, oldest first.
// linked is false if some of them are not known.
func (h history) lacks(head *volume.SignedHead, known map[digest.Hash]*volume.SignedHead) (missing []*volume.SignedHead, linked bool) {
	if head == nil {
		return nil, true
	}
	defer func() { slices.Reverse(missing) }()
	for version, hash := head.Version, head.Hash; version > 0; version, hash = version-1, known[hash].Previous {
		if has := h.at(version); has != nil && has.Hash == hash {
			break
		} else if known[hash] == nil {
			return missing, false
		}
		missing = append(missing, known[hash])
	}
	return missing, true
}

// kept returns the versions that are left once the missing ones, which end at latest, are given up.
// There may be more lost runs than a head can have.
func (r *recovery) kept(latest *volume.SignedHead) volume.Kept {
	first := r.missing[0].Version
	runs := append(slices.Clone(latest.Kept.Lost), volume.Versions{First: first, Last: latest.Version})
	kept := volume.Kept{Retention: latest.Kept.Retention, Expired: latest.Kept.Expired}
	// On another history, the server may have let shared versions go, or given them up in a recovery.
	if r.offered != nil {
		kept.Expired = max(kept.Expired, min(r.offered.Kept.Expired, first-1))
		for _, run := range r.offered.Kept.Lost {
			if run.First < first {
				runs = append(runs, volume.Versions{First: run.First, Last: min(run.Last, first-1)})
			}
		}
	}
	slices.SortFunc(runs, func(a, b volume.Versions) int { return cmp.Compare(a.Last, b.Last) })
	for _, run := range runs {
		kept.Lose(run)
	}
	return kept
}

// crowdsOut returns the version through which all must expire for the lost runs to fit, or zero.
func (r *recovery) crowdsOut(latest *volume.SignedHead) uint64 {
	if len(r.missing) == 0 {
		return 0
	}
	lost := r.kept(latest).Lost
	if len(lost) <= volume.MaxLost {
		return 0
	}
	return lost[len(lost)-volume.MaxLost-1].Last
}

// shape gives a draft the offered files, and has it give up the missing versions.
func (r *recovery) shape(d *draft) {
	var offered volume.Head
	if r.offered != nil {
		offered = r.offered.Head
	}
	d.force = true
	d.head.Change = volume.Change{Op: volume.OpRecover}
	d.head.Catalog = offered.Catalog
	d.head.Small = offered.Small
	if len(r.missing) > 0 {
		d.head.Kept = r.kept(d.session.head)
		d.head.Kept.ExpireThrough(r.crowdsOut(d.session.head))
	}
}

// isForeign reports whether a head is of another history than the one that is offered, or the one
// that the new version follows.
func (r *recovery) isForeign(offered history, version uint64, hash []byte) bool {
	differs := func(own *volume.SignedHead) bool { return own == nil || !bytes.Equal(own.Hash[:], hash) }
	inChain := r.chain(offered).at(version)
	return inChain != nil && differs(inChain) && differs(offered.at(version))
}

// advise returns the next step after a recovery has ended in err, or "". r may be nil.
func (r *recovery) advise(s *session, err error) string {
	if r == nil {
		return ""
	}
	if errors.Is(err, ErrUnreachable) {
		return r.obstacle(s)
	}
	isIncomplete := volume.IsLost(err) || errors.Is(err, ErrDamaged) || transport.CodeOf(err) == codes.FailedPrecondition
	if isIncomplete && r.offered != nil {
		return fmt.Sprintf("if the version on offer is damaged, first run 'tvm-agent repair --version %d' with a copy of it", r.offered.Version)
	}
	return ""
}

// obstacle names what may keep a cluster from ever taking the recovery, or returns "". It is
// left over from an earlier recovery, which has given up another history.
func (r *recovery) obstacle(s *session) string {
	if r.offers.histories == nil || len(r.offers.away) > 0 { // those come first
		return ""
	}
	for _, l := range s.servers {
		if r.isForeign(s.history, l.decision.GetVersion(), l.decision.GetHash()) {
			return fmt.Sprintf("etcd has a version %d of another history; if this goes on, the operator runs 'css cluster give-up --force %s'", l.decision.GetVersion(), s.id.Path())
		}
	}
	var foreign []string
	for piece, h := range r.offers.histories {
		// A node that has the version on offer takes the recovery as it is.
		if own := h.latest(); own != nil && !h.has(r.offered) && r.isForeign(s.history, own.Version, own.Hash[:]) {
			foreign = append(foreign, s.servers[piece].Name)
		}
	}
	if len(s.servers)-len(foreign) >= s.shards.ToWrite() {
		return ""
	}
	// They may have the only good piece of a block, and they hold other volumes, which this tenant may not see.
	return fmt.Sprintf("too many nodes have another history, and can't fill up before the recovery (%s); "+
		"their operator finds the steps under \"Nodes with another history\" in the cluster manual, and must delete nothing, because other volumes are on them", strings.Join(foreign, ", "))
}
