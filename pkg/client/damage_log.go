package client

import "sync"

// A damageLog puts on record the damage that an operation meets outside an audit. It writes at the
// first sign, and again at the operation's end: another process may clear the record in between,
// with a proof that is older than the next sign. A journal entry stands in for the second write.
type damageLog struct {
	volume *Volume

	mu   sync.Mutex
	seen map[damageSite]heldDamage
}

// A damageSite is the piece of the server that has the damage, or allServers.
type damageSite int

const allServers damageSite = -1

type heldDamage struct {
	observation observation
	entry       *journalEntry
}

// add reports whether this is the site's first sign of damage.
func (l *damageLog) add(site damageSite, o observation) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, known := l.seen[site]; known {
		return false
	}
	if l.seen == nil {
		l.seen = map[damageSite]heldDamage{}
	}
	l.volume.observe(o)
	entry, _ := l.volume.journal().add(o) // observe has warned if the folder can't be written
	l.seen[site] = heldDamage{o, entry}
	return true
}

func (l *damageLog) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, held := range l.seen {
		l.volume.observe(held.observation)
		held.entry.remove()
	}
	l.seen = nil
}

// observeDamage records damage that no server could make up for.
func (s *session) observeDamage() {
	s.damage.add(allServers, observation{Servers: holdersOf(s.shards, s.servers...), Damage: true, Recheck: true})
}

// observeLoss records that one server has not delivered what it should have. It reports whether
// that is the first time in this session.
func (s *session) observeLoss(l *server) bool {
	return s.damage.add(damageSite(l.piece), observation{Servers: holdersOf(s.shards, l), Damage: true, Recheck: !s.shards.Spread()})
}
