package client

import (
	"errors"

	"google.golang.org/grpc/codes"

	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// errExpired ends a round of an audit, because the version at hand is no longer kept. The
// session then has the later head.
var errExpired = errors.New("the version has expired")

// accuses reports whether err, as an answer has ended in it, is a verdict of damage.
func accuses(err error) bool { return verdictOf(asVerdict(err)) == Damaged }

// accuse is the one way to blame a server for a version. It returns cause, unless the tenant
// has meanwhile let that version go, which is the only excuse.
func (a *audit) accuse(s *session, version uint64, witness []uint64, cause error) error {
	if isDenial(cause) && a.server.lacks(s.head) { // on its own history that version may be gone
		return errorf(ErrUnreachable, "%v is catching up with version %d", a.server.Party, s.head.Version)
	}
	a.announceDamage()
	expired, err := a.hasJustExpired(s, version)
	switch {
	case expired:
		return errExpired
	case verdictOf(err) == Rollback:
		return err
	case err != nil && isDenial(cause):
		return errorf(ErrUnreachable, "%v lacks version %d, and whether that has expired is not known: %s", a.server.Party, version, err.Error())
	}
	if a.blamed == 0 {
		a.blamed = version
		a.witness = witness
	}
	a.failed = append(a.failed, version)
	return cause
}

// errMissingNode is damage that a survey has found, and no challenge.
var errMissingNode = errorf(ErrDamaged, "%w: a tree node is missing or altered", ErrDamaged)

// isDenial reports whether the server has done no more than an honest one does for an expired
// version: it has refused the challenge, or has not sent a node. It never admits a loss in an
// answer for that reason, because it keeps a version for as long as it is proving it.
func isDenial(err error) bool {
	refused := transport.CodeOf(err) == codes.NotFound && !errors.Is(err, ErrDamaged)
	return refused || errors.Is(err, errMissingNode)
}

// hasJustExpired asks the accused server first. A refresh would ask all nodes of a cluster,
// and give up on those that are slow because they are proving.
func (a *audit) hasJustExpired(s *session, version uint64) (bool, error) {
	offered, err := a.latestOffered(s)
	if err != nil || offered.Kept.Has(version) {
		return false, err
	}
	// One node could show a head that the cluster has refused. The refresh is of a copy, because
	// the audit goes on if it fails, and it would leave the session without a history.
	later := *s
	if err := later.refresh(0); err != nil {
		return false, err
	}
	if later.head == nil || later.head.Kept.Has(version) {
		return false, errorf(ErrUnreachable, "%s does not confirm version %d", s.peer(), offered.Version)
	}
	*s = later
	return true, nil
}

// latestOffered returns the server's latest head, if that descends from the session's.
func (a *audit) latestOffered(s *session) (*volume.SignedHead, error) {
	h, err := s.historyOf(a.server, s.head.Version)
	if err != nil {
		return nil, err
	}
	if !h.has(s.head) {
		return s.head, nil
	}
	return h.latest(), nil
}
