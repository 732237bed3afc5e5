package client

import (
	"errors"
	"fmt"

	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

// Errors to test for with errors.Is.
var (
	// ErrDamaged means that the server has lost or altered data, or gave a false answer.
	ErrDamaged = challenge.ErrDamaged
	// ErrRollback means that the server offers a version that is older than, or not
	// descended from, one that it has acknowledged.
	ErrRollback = errors.New("rollback")
	// ErrUnreachable means that a server could not be asked. It is no verdict.
	ErrUnreachable = transport.ErrUnreachable
	// ErrNotFound means that a name, a version or a volume does not exist.
	ErrNotFound = errors.New("not found")
	// ErrPartial means that a put stored all but some sources, which it could not read.
	ErrPartial = errors.New("some sources were left out")
	// ErrKMCRefused means that a put is stored, but the KMC, which is up, would not record it.
	// Until it does, auditors and the tenant's other agents would miss a rollback.
	ErrKMCRefused = errors.New("the KMC refuses to record new versions")
	// ErrWrongKind means that a name is a folder where a file is needed, or the reverse.
	ErrWrongKind = volume.ErrWrongKind
	// ErrInvalid means that an argument or an option is wrong.
	ErrInvalid = errors.New("invalid argument")
)

// A classified is an error that matches one of the above without repeating its words.
type classified struct {
	error
	class error
}

func (e classified) Unwrap() []error { return []error{e.error, e.class} }

func errorf(class error, format string, args ...any) error {
	return classified{fmt.Errorf(format, args...), class}
}

func invalid(err error) error {
	if err == nil {
		return nil
	}
	return classified{err, ErrInvalid}
}

// Damage is a range of a file that the server did not deliver or prove.
type Damage struct {
	Name           string
	Offset, Length uint64
	// Through is set if a part of the catalog is lost: all names from Name to
	// Through are affected. If both are empty, the whole catalog is.
	Through string
	Reason  challenge.Reason
	// Node is set if an audit found it on one node of a cluster. The others may make up for it.
	Node string
	// Versions are the kept versions that have this range damaged, if an audit of all
	// versions found it.
	Versions VersionSet
}

func (d Damage) String() string {
	switch {
	case d.Name == "":
		return "the catalog"
	case d.Through != "":
		return fmt.Sprintf("the catalog from %q through %q", d.Name, d.Through)
	case d.Length == 0:
		return fmt.Sprintf("the catalog's entry for %q", d.Name)
	}
	return fmt.Sprintf("%q, bytes %d to %d", d.Name, d.Offset, d.Offset+d.Length-1)
}
