// Package pki is Holdfast's identities: the KMC's certificate authority, the
// certificates that name a role and a name rather than a host, enrolment tokens,
// and statements signed with a certificate's key.
package pki

import (
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// A Role says what a party may do.
type Role string

// The roles. A caller without a certificate is Anonymous.
const (
	Anonymous Role = ""
	KMC       Role = "kmc"
	Server    Role = "server"
	Tenant    Role = "tenant"
	Auditor   Role = "auditor"
)

// A Party is who a certificate names.
type Party struct {
	Role Role   `json:"role"`
	Name string `json:"name"`
}

// TheKMC is the one party with the role KMC.
var TheKMC = Party{KMC, "kmc"}

// NewParty checks a role and a name that may enrol.
func NewParty(role, name string) (Party, error) {
	p := Party{Role(strings.ToLower(strings.TrimSpace(role))), name}
	if p.Role != Server && p.Role != Tenant && p.Role != Auditor {
		return Party{}, fmt.Errorf("%.40q is not a role; use server, tenant or auditor", role)
	}
	return p, volume.CheckLabel(string(p.Role), name)
}

func (p Party) String() string {
	switch {
	case p.Role == Anonymous:
		return "a caller without a certificate"
	case p.Role == KMC:
		return "the KMC"
	case p.Name == "":
		return "a " + string(p.Role)
	}
	return "the " + string(p.Role) + " " + p.Name
}

// uri is the certificate's only name. Its host is the version of this format.
func (p Party) uri() *url.URL {
	return &url.URL{Scheme: "holdfast", Host: "v1", Path: "/" + string(p.Role) + "/" + p.Name}
}

// PartyOf returns who a certificate names. It does not check the signature.
func PartyOf(cert *x509.Certificate) (Party, error) {
	if len(cert.URIs) == 1 {
		role, name, _ := strings.Cut(strings.TrimPrefix(cert.URIs[0].Path, "/"), "/")
		if p := (Party{Role(role), name}); role != "" && name != "" && p.uri().String() == cert.URIs[0].String() {
			return p, nil
		}
	}
	return Party{}, errors.New("the certificate names no Holdfast party")
}
