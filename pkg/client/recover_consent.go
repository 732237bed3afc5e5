package client

import (
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// checkConsent refuses a recovery that gives anything up, unless the user adopts that. p may be nil.
func (s *session) checkConsent(lost []*volume.SignedHead, p *put, options RecoverOptions) error {
	through := s.recovery.crowdsOut(s.head)
	if options.Adopt {
		if through != 0 {
			s.client.options.Warn(fmt.Errorf("the versions through %d are given up, because a volume remembers %d rollbacks", through, volume.MaxLost))
		}
		return nil
	}
	if s.recovery.forgotten {
		return errorf(ErrRollback, "%w: nothing was changed; more versions may be lost than are listed, and neither this agent nor the KMC knows what they changed; "+
			"recover on the agent that wrote them, or give them up with --adopt", ErrRollback)
	}
	if replaced := s.recovery.replaced; len(replaced) > 0 {
		return errorf(ErrRollback, "%w: nothing was changed; %s has been written to since, and a recovery gives up its versions from %d on, except for the files of the last; "+
			"go on with --adopt if that may happen", ErrRollback, s.peer(), replaced[0].Version)
	}
	if overwritten := s.recovery.overwritten; len(overwritten) > 0 {
		return errorf(ErrRollback, "%w: nothing was changed; some nodes have acknowledged other versions than the KMC's from %d on, which no SOURCE stands in for; "+
			"go on with --adopt if those may be given up", ErrRollback, overwritten[0].Version)
	}
	if len(lost) > 0 {
		if err := checkCovered(lost, p, options.Source); err != nil {
			return err
		}
	}
	if through != 0 {
		return errorf(ErrRollback, "%w: the volume has been recovered %d times among its kept versions, which is the limit; --adopt gives up those through version %d",
			ErrRollback, volume.MaxLost, through)
	}
	return nil
}

// checkCovered returns an error unless a put of source stands in for the lost versions, as far as
// their heads tell. A head names only the file or folder that its command was given, so not
// even a later removal shows that what one stored is gone. p may be nil.
func checkCovered(lost []*volume.SignedHead, p *put, source string) error {
	isOutside := func(head *volume.SignedHead) bool {
		return head.Change.Op.ChangesFiles() && !volume.Under(head.Change.Subject, p.result.Name)
	}
	if p == nil || slices.ContainsFunc(lost, isOutside) {
		return errorf(ErrRollback, "%w: nothing was changed; give a SOURCE that covers the lost changes, or --adopt to give them up", ErrRollback)
	}
	for _, head := range lost {
		stored := head.Change.Op == volume.OpPut || head.Change.Op == volume.OpEdit
		if !stored {
			continue
		}
		inside := strings.TrimPrefix(head.Change.Subject[len(p.result.Name):], "/")
		if !p.wouldStore(source, inside) {
			return errorf(ErrRollback, "%w: nothing was changed; the lost version %d stored %q, which %q lacks or excludes; add it there, or give it up with --adopt",
				ErrRollback, head.Version, head.Change.Subject, source)
		}
	}
	return nil
}

// wouldStore reports whether source has the relative path inside, and no pattern excludes it.
func (p *put) wouldStore(source, inside string) bool {
	for rel := inside; rel != "" && rel != "."; rel = path.Dir(rel) {
		info, err := os.Lstat(filepath.Join(source, filepath.FromSlash(rel)))
		if err != nil || p.exclude.match(rel, info.IsDir()) {
			return false
		}
		if rel != inside && !info.IsDir() { // a put does not follow a link to a folder
			return false
		}
	}
	return true
}
