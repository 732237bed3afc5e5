package client

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/codes"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/transport"
)

const maxAddresses = 64

// parseAddresses reads one HOST:PORT, or several with commas between them. It drops repeats.
func parseAddresses(list string) ([]string, error) {
	var addresses []string
	for address := range strings.SplitSeq(list, ",") {
		address = strings.TrimSpace(address)
		if address == "" || slices.Contains(addresses, address) {
			continue
		}
		if err := transport.CheckAddress(address); err != nil {
			return nil, fmt.Errorf("%w, with commas between several", err)
		}
		if len(addresses) == maxAddresses {
			return nil, fmt.Errorf("give at most %d addresses of nodes; the agent learns the others from those", maxAddresses)
		}
		addresses = append(addresses, address)
	}
	if len(addresses) == 0 {
		return nil, errors.New("the storage server's address is missing; write HOST:PORT, as in 127.0.0.1:7401")
	}
	return addresses, nil
}

// findServer returns the first of the addresses at which a storage server of the authority
// answers, and why each of the others did not. Once one has, the rest get lag to do so too.
func findServer(ctx context.Context, addresses []string, authority pki.Fingerprint, lag time.Duration) (found endpoint, absent []error, _ error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	servers := make([]pki.Party, len(addresses))
	errs := make([]error, len(addresses))
	ended := make(chan int)
	for i, address := range addresses {
		go func() {
			servers[i], errs[i] = transport.Identify(ctx, address, authority)
			ended <- i
		}()
	}
	for range addresses {
		if i := <-ended; errs[i] == nil {
			defer time.AfterFunc(lag, cancel).Stop()
		}
	}
	first := slices.Index(errs, nil)
	absent = slices.DeleteFunc(errs, func(err error) bool { return err == nil })
	switch {
	case first >= 0:
		return endpoint{servers[first], addresses[first]}, absent, nil
	case len(absent) == 1:
		return endpoint{}, nil, absent[0]
	}
	return endpoint{}, nil, classified{errors.New("none of the storage servers will do: " + listOf(absent)), errors.Join(absent...)}
}

// addresses are where an agent has been told to find storage servers.
type addresses struct {
	// home is the server that it enrolled with.
	home endpoint
	// given are those of this command, and enrolled those of the enrolment.
	given, enrolled []string
}

func (c *Client) addresses() addresses {
	a := addresses{home: nodeAt(c.settings.Server, c.settings.CSS), enrolled: c.settings.Nodes}
	if len(a.enrolled) == 0 {
		a.enrolled = []string{c.settings.CSS}
	}
	a.given, _ = parseAddresses(c.options.CSS) // Open has checked it
	if len(a.given) == 0 {
		a.given = a.enrolled
	}
	if !slices.Contains(a.given, a.home.address) {
		a.home.address = a.given[0]
	}
	return a
}

// changed reports whether this command has other addresses than the enrolment had.
func (a addresses) changed() bool { return !slices.Equal(a.given, a.enrolled) }

// anyNodes returns the given addresses as ones at which any node will do.
func (a addresses) anyNodes() (nodes []endpoint) {
	for _, address := range a.given {
		nodes = append(nodes, nodeAt("", address))
	}
	return nodes
}

// guides returns whom to ask about a cluster whose nodes the agent has not learnt yet.
func (a addresses) guides() []endpoint {
	if len(a.given) == 1 {
		return []endpoint{a.home}
	}
	return a.anyNodes()
}

// soleServer returns the server of a volume without shards. In a cluster, that is the node
// which has acknowledged the volume, whichever the agent has enrolled with.
func soleServer(s *session) endpoint {
	a := s.client.addresses()
	name := cmp.Or(signerOf(s.state.Receipt), s.lodged.server.Name, a.home.Name)
	isHome := name == a.home.Name
	if isHome && (len(a.given) == 1 || !a.changed()) {
		return a.home
	}
	_, _ = s.askPlacement(a.guides(), nil) // if none answers, the last known addresses will do
	address := s.client.readDirectory()[name]
	// Of several nodes, the agent's own is a matter of chance, and is not to blame for another's volume.
	if address != "" || !isHome && len(a.enrolled) > 1 {
		return nodeAt(name, address)
	}
	return a.findHome(s)
}

// findHome returns the given address at which the agent's own server answers, if it is in no cluster.
func (a addresses) findHome(s *session) endpoint {
	var links []*link
	for _, address := range a.given {
		links = append(links, s.dial(nodeAt(a.home.Name, address)))
	}
	errs := together(links, s.client.options.NodeTimeout, func(i int) error {
		_, err := links[i].cluster.GetPlacement(links[i].ctx, new(pb.GetPlacementRequest))
		if transport.CodeOf(err) == codes.Unimplemented { // which only a server with the right name gets to say
			return nil
		}
		return err
	})
	if i := slices.Index(errs, nil); i >= 0 {
		return links[i].endpoint
	}
	return a.home
}

// signerOf returns the name on a receipt that has been checked, or "" if there is none.
func signerOf(receipt *pb.Endorsement) string {
	certificate, err := x509.ParseCertificate(receipt.GetCertificate())
	if err != nil {
		return ""
	}
	signer, _ := pki.PartyOf(certificate)
	return signer.Name
}
