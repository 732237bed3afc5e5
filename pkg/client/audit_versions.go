package client

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/holdfast-pdp/holdfast/internal/shuffle"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

// A keptAudit audits all kept versions at once. It surveys their trees itself, and lists
// positions in its challenges, which every release of the server can answer.
type keptAudit struct {
	audit   *audit
	session *session
	names   []string
	// samples is zero for a full audit.
	samples int

	// heads are the kept versions, the latest first. An object is challenged in the latest
	// version that has it, which is the last to expire.
	heads  []*volume.SignedHead
	result AuditResult
	// failure is the first verdict of damage.
	failure error
	planned uint64
}

// auditKept audits the names in all kept versions, fully if samples is zero.
func (a *audit) auditKept(s *session, names []string, samples int) error {
	heads, err := keptHeads(s, s.head.Version)
	if err != nil {
		return err
	}
	k := &keptAudit{audit: a, session: s, names: names, samples: samples, heads: heads}
	k.result = AuditResult{Versions: uint64(len(heads)), BlockSize: uint64(s.head.Params.BlockSize)}
	a.exhaustive = samples == 0
	err = k.run()
	a.exhaustive = false
	a.result = k.result
	if errors.Is(err, errExpired) {
		return err
	}
	if k.failure == nil {
		if err == nil && k.result.Complete && len(names) == 0 {
			a.provedAll()
		}
		return err
	}
	a.traceDamage(s, names)
	if err != nil {
		return fmt.Errorf("%w; and then: %w", k.failure, err)
	}
	if k.result.Complete && len(names) == 0 {
		a.examinedAll()
	}
	return k.failure
}

// keptHeads returns the kept versions up to last, the latest first.
func keptHeads(s *session, last uint64) (heads []*volume.SignedHead, _ error) {
	kept := s.head.Kept
	if err := s.reachBack(kept.Expired + 1); err != nil {
		return nil, err
	}
	for _, head := range slices.Backward(s.history.after(nil)) {
		if head.Version <= last && kept.Has(head.Version) {
			heads = append(heads, head)
		}
	}
	return heads, nil
}

func (k *keptAudit) run() error {
	inventories, err := k.survey()
	if err != nil {
		return err
	}
	chooseBlocks := newChooser(k.samples, k.result.Blocks)
	chooseSmall := newChooser(k.samples, k.result.SmallFiles)
	k.planned = chooseBlocks.count + chooseSmall.count
	for _, found := range inventories {
		objects := slices.Concat(chooseBlocks.next(found.blocks), chooseSmall.next(found.small))
		for part := range slices.Chunk(objects, challenge.MaxSamples) {
			if err := k.prove(found.head, part); err != nil {
				return err
			}
		}
	}
	k.result.Complete = k.result.BlocksChecked == k.result.Blocks && k.result.SmallFilesChecked == k.result.SmallFiles
	return nil
}

func (k *keptAudit) survey() (inventories []*inventory, _ error) {
	v := newSurvey(k.session.nodes, k.audit.server.piece, k.names)
	for _, head := range k.heads {
		found, err := v.add(head, nil)
		if err != nil {
			return nil, err
		}
		inventories = append(inventories, found)
		k.result.Blocks += uint64(len(found.blocks))
		k.result.SmallFiles += uint64(len(found.small))
		k.result.Bytes += found.bytes
		if k.result.Entries == 0 {
			k.result.Entries = found.entries
		}
		damage, err := k.audit.checkInventory(k.session, found, k.names)
		if err := k.absorb(head, damage, err); err != nil {
			return nil, err
		}
	}
	if name := v.names.unknown(); name != "" && k.failure == nil {
		return nil, fmt.Errorf("%w in any kept version: %q", challenge.ErrNoSuchName, name)
	}
	return inventories, nil
}

// prove challenges those of the objects that a round before an expiry has not proved already.
func (k *keptAudit) prove(head *volume.SignedHead, objects []object) error {
	a := k.audit
	objects = slices.DeleteFunc(objects, func(o object) bool {
		if a.provedObjects[o.key] {
			k.count(o)
		}
		return a.provedObjects[o.key]
	})
	if len(objects) == 0 {
		return nil
	}
	progress := a.options.Progress
	defer func() { a.options.Progress = progress }()
	if progress != nil {
		before := k.result.BlocksChecked + k.result.SmallFilesChecked
		a.options.Progress = func(done, _ uint64) { progress(before+done, k.planned) }
	}

	err := a.put(k.session, head, listing(objects))
	k.result.BlocksChecked += a.result.BlocksChecked
	k.result.SmallFilesChecked += a.result.SmallFilesChecked
	k.result.Truncated = k.result.Truncated || a.result.Truncated
	if err == nil {
		for _, o := range objects {
			a.provedObjects[o.key] = true
		}
	}
	return k.absorb(head, a.result.Damage, err)
}

func (k *keptAudit) count(o object) {
	if o.key.small {
		k.result.SmallFilesChecked++
	} else {
		k.result.BlocksChecked++
	}
}

// absorb takes in a verdict of damage, after which the audit goes on. It returns any other error.
func (k *keptAudit) absorb(head *volume.SignedHead, damage []Damage, err error) error {
	if !accuses(err) {
		return err
	}
	// It is made a verdict at once, or a stall on the next challenge would decide the whole.
	k.failure = cmp.Or(k.failure, asVerdict(err))
	for _, d := range damage {
		if len(k.result.Damage) == maxTraced {
			k.result.Truncated = true
			break
		}
		d.Versions = versionSetOf(head.Version)
		k.result.Damage = append(k.result.Damage, d)
	}
	return nil
}

// listing returns a challenge of objects, which are all of one version.
func listing(objects []object) challenge.Challenge {
	c := challenge.Challenge{Seed: challenge.NewSeed()}
	for _, o := range objects {
		if o.key.small {
			c.Small = append(c.Small, o.position)
		} else {
			c.Blocks = append(c.Blocks, o.position)
		}
	}
	slices.Sort(c.Blocks)
	slices.Sort(c.Small)
	return c
}

// A chooser picks a uniform sample from a series of lists, whose total length it knows.
type chooser struct {
	count uint64
	// picks ascend, and count through all lists. They are nil if everything is picked.
	picks  []uint64
	passed uint64
}

func newChooser(samples int, total uint64) *chooser {
	if samples == 0 || total <= uint64(samples) {
		return &chooser{count: total}
	}
	c := &chooser{count: uint64(samples)}
	order := shuffle.New(challenge.NewSeed(), total)
	for turn := range c.count {
		c.picks = append(c.picks, order.At(turn))
	}
	slices.Sort(c.picks)
	return c
}

func (c *chooser) next(objects []object) (picked []object) {
	if c.picks == nil {
		return objects
	}
	for len(c.picks) > 0 && c.picks[0] < c.passed+uint64(len(objects)) {
		picked = append(picked, objects[c.picks[0]-c.passed])
		c.picks = c.picks[1:]
	}
	c.passed += uint64(len(objects))
	return picked
}

// checkInventory returns the verdict on the tree nodes that a survey has missed, if any.
func (a *audit) checkInventory(s *session, found *inventory, names []string) ([]Damage, error) {
	damage := found.lost
	if found.lostPage {
		t := newTracer(s.nodes, a.server.piece, names)
		if err := t.searchLostPages(found.head); err != nil {
			return nil, err
		}
		damage = append(damage, t.result(s.head.Kept)...)
		if len(damage) == 0 && len(names) == 0 {
			damage = []Damage{{Reason: challenge.LostIndex}}
		}
	}
	if len(damage) == 0 {
		return nil, nil
	}
	err := fmt.Errorf("%w in version %d", errMissingNode, found.head.Version)
	err = a.accuse(s, found.head.Version, nil, err)
	if a.server.lacks(s.head) {
		return nil, err
	}
	return damage, err
}

// traceDamage has the result name all kept versions that its damage is in. Each range comes
// with one version, or else is of the version that is blamed. If the search fails, they stay so.
func (a *audit) traceDamage(s *session, names []string) {
	for i, d := range a.result.Damage {
		a.result.Damage[i].Versions = cmp.Or(d.Versions, versionSetOf(a.blamed))
	}
	if len(a.result.Damage) == 0 {
		return
	}
	t := newTracer(s.nodes, a.server.piece, names)
	damage, isWhole, err := a.trace(s, t)
	if err != nil {
		a.client.options.Warn(fmt.Errorf("the damage may be in more versions than are named: %w", err))
		return
	}
	if len(damage) > 0 { // or else all of them have just expired
		a.result.Damage = damage
		a.result.Truncated = a.result.Truncated || t.truncated
		a.traced = isWhole && len(names) == 0 && !a.result.Truncated
	}
	if a.traced { // the trace has read all trees, and named each lost node
		a.missedNode = false
	}
}

func (a *audit) trace(s *session, t *tracer) (_ []Damage, isWhole bool, _ error) {
	heads, err := keptHeads(s, s.head.Version)
	if err != nil {
		return nil, false, err
	}
	for _, d := range a.result.Damage {
		for _, version := range d.Versions.List() {
			head := s.history.at(version)
			if head == nil { // it has expired since the damage was first found
				continue
			}
			if err := t.mark(head, d); err != nil {
				return nil, false, err
			}
		}
	}
	for _, head := range heads {
		if err := t.search(head); err != nil {
			return nil, false, err
		}
	}
	isWhole = t.addUnmarked()
	// A version that was collected during the search has lost its nodes by right.
	latest, err := a.latestOffered(s)
	if err != nil {
		return nil, false, err
	}
	return t.result(latest.Kept), isWhole, nil
}
