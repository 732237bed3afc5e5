package client

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/codes"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// A server holds a volume, alone or as one node of a cluster.
type server struct {
	*link
	piece int
	// checks is the cluster's own word on it.
	checks *pb.Holder

	// These are from its last answer about the heads.
	latest   page     // has no heads if the server has none
	powers   []uint32 // for each key epoch, the block size that its powers cover
	decision *pb.Decision

	// proved is a head that it has answered a challenge for, whatever it has said about the heads.
	proved *volume.SignedHead
}

// lacks reports whether the server was not known to have caught up with head.
func (l *server) lacks(head *volume.SignedHead) bool {
	return head != nil && head != l.proved && (l.version() < head.Version || l.hasOtherThan(head))
}

// version returns the server's latest, or zero.
func (l *server) version() uint64 {
	if len(l.latest.heads) == 0 {
		return 0
	}
	return l.latest.last().Version
}

// hasOtherThan reports whether the server has shown another head with the same number.
func (l *server) hasOtherThan(head *volume.SignedHead) bool {
	return slices.ContainsFunc(l.latest.heads, func(own *volume.SignedHead) bool {
		return own.Version == head.Version && own.Hash != head.Hash
	})
}

// peer names what holds the volume.
func (s *session) peer() string {
	if s.shards.Spread() {
		return "the cluster"
	}
	if len(s.servers) == 1 {
		return s.servers[0].String()
	}
	return s.client.server().String()
}

// present returns the servers that still take part, those that have caught up first.
func (s *session) present() (present []*server) {
	var behind []*server
	for _, l := range s.servers {
		switch {
		case l.absence() != nil:
		case l.lacks(s.head):
			behind = append(behind, l)
		default:
			present = append(present, l)
		}
	}
	return append(present, behind...)
}

// most reports whether something holds for more than half of the servers that take part.
func (s *session) most(holds func(*server) bool) bool {
	present := s.present()
	all := len(present)
	return 2*len(slices.DeleteFunc(present, holds)) < all
}

// unheard counts the nodes whose lack of something says nothing: they are away, or catching up.
func (s *session) unheard() int {
	return len(s.servers) - len(slices.DeleteFunc(s.present(), func(l *server) bool { return l.lacks(s.head) }))
}

// each calls do for all servers at once. In a cluster it leaves out those that fail, and
// fails itself only if fewer than need have worked.
func (s *session) each(need int, do func(*server) error) error { return s.eachWithin(0, need, do) }

// eachSoon is each for a call that takes little work, where it does not wait long for a few.
func (s *session) eachSoon(need int, do func(*server) error) error {
	return s.eachWithin(s.client.options.NodeTimeout, need, do)
}

func (s *session) eachWithin(lag time.Duration, need int, do func(*server) error) error {
	if !s.shards.Spread() {
		if err := s.servers[0].absence(); err != nil {
			return err
		}
		s.servers[0].wake()
		return do(s.servers[0])
	}
	links := make([]*link, len(s.servers))
	for i, l := range s.servers {
		links[i] = l.link
	}
	errs := together(links, lag, func(i int) error { return do(s.servers[i]) })
	var failures []error
	for i, err := range errs {
		if err != nil {
			failures = append(failures, err)
		}
		if err != nil && transport.CodeOf(err) != codes.Aborted { // which only says that another writer was first
			links[i].leave(err)
		}
	}
	if len(errs)-len(failures) >= need {
		return nil
	}
	return s.tooFew(need, failures)
}

// one calls do for one server after another, until it works.
func (s *session) one(do func(*server) error) error {
	if !s.shards.Spread() {
		return do(s.servers[0])
	}
	var failures []error
	for _, l := range s.present() {
		err := do(l)
		if failures = append(failures, err); err == nil {
			return nil
		}
	}
	return s.tooFew(1, append(failures, s.absences()...))
}

func (s *session) absences() (causes []error) {
	for _, l := range s.servers {
		if cause := l.absence(); cause != nil {
			causes = append(causes, cause)
		}
	}
	return causes
}

// tooFew sums up why fewer than need nodes are left. That is no verdict, unless enough of
// them agree on a reason.
func (s *session) tooFew(need int, failures []error) error {
	if s.ctx.Err() != nil {
		return failures[0]
	}
	counts := map[codes.Code]int{}
	for _, err := range failures {
		code := transport.CodeOf(err)
		if errors.Is(err, ErrDamaged) {
			code = codes.DataLoss
		}
		refusals := []codes.Code{codes.DataLoss, codes.PermissionDenied, codes.Unauthenticated, codes.ResourceExhausted, codes.InvalidArgument}
		if counts[code]++; code == codes.Aborted || slices.Contains(refusals, code) && counts[code] > len(s.servers)-need {
			return err
		}
	}
	return errorf(ErrUnreachable, "this takes %d of the %d nodes of the volume %s, and has %d: %s",
		need, len(s.servers), s.id.Volume, len(s.servers)-len(failures), listOf(failures))
}

// listOf has the words of errors, and none of their classes.
func listOf(errs []error) string {
	texts := make([]string, len(errs))
	for i, err := range errs {
		texts[i] = err.Error()
	}
	return strings.Join(texts, "; ")
}

// checkWritable refuses a write before its upload, if its commit would be refused.
func (s *session) checkWritable() error {
	if !s.shards.Spread() {
		return nil
	}
	recallLate(s)
	return s.each(s.shards.ToWrite(), func(l *server) error {
		if l.decision == nil {
			return fmt.Errorf("%v can't reach etcd, without which nothing is written", l.Party)
		}
		return nil
	})
}

// warnOfAbsences is for an operation that has worked.
func (s *session) warnOfAbsences() {
	causes := s.absences()
	switch {
	case !s.shards.Spread() || s.ctx.Err() != nil:
	case 0 < s.synced && s.synced < len(s.servers):
		s.client.options.Warn(fmt.Errorf("version %d is on %d of %d nodes, short of %v, until the rest catch up: %s", s.head.Version, s.synced, len(s.servers), s.shards, listOf(causes)))
	case len(causes) > 0:
		s.client.options.Warn(fmt.Errorf("went on without %d of %d nodes: %s", len(causes), len(s.servers), listOf(causes)))
	}
}
