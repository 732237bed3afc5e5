package client

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"

	"google.golang.org/grpc/codes"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/durable"
	"github.com/holdfast-pdp/holdfast/internal/erasure"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// Shards says how a volume is spread over a cluster: each block is cut into Data pieces
// and Parity more, each for another node, and any Data of them give it back. The zero
// value is a volume on one server.
type Shards struct{ Data, Parity int }

func (s Shards) String() string { return volume.Shards(s).String() }

// firstAsked bounds the nodes that are asked about a volume whose own are not known yet.
const firstAsked = 5

// maxAddressSize is that of the longest host name, with a port.
const maxAddressSize = 253 + len(":65535")

// A directory has the addresses of a cluster's nodes, by their names. Like a placement it
// is the cluster's word, and only says where to look: each node shows its certificate, and
// all that it sends is checked.
type directory struct {
	Addresses map[string]string `json:"addresses"`
}

// readDirectory returns nothing if the agent's server is not known to be in a cluster.
func (c *Client) readDirectory() map[string]string {
	var d directory
	_ = durable.ReadJSON(filepath.Join(c.dir, directoryFile), directoryFormat, &d) // the next answer replaces a damaged one
	return d.Addresses
}

func isAddress(offered string) bool {
	return len(offered) <= maxAddressSize && transport.CheckAddress(offered) == nil
}

// keepDirectory stores only what looks like names and addresses: a node could send anything.
// It keeps the known addresses of holders, because an etcd that was lost lists only the nodes
// that have joined again.
func (c *Client) keepDirectory(offered map[string]string, holders ...string) {
	addresses := map[string]string{}
	for name, address := range offered {
		if volume.CheckLabel("server", name) == nil && isAddress(address) {
			addresses[name] = address
		}
	}
	if len(addresses) == 0 {
		return
	}
	known := c.readDirectory()
	for _, name := range holders {
		if addresses[name] == "" && known[name] != "" {
			addresses[name] = known[name]
		}
	}
	if maps.Equal(addresses, known) {
		return
	}
	if err := durable.WriteJSON(filepath.Join(c.dir, directoryFile), directoryFormat, directory{addresses}); err != nil {
		c.options.Warn(err)
	}
}

// connect finds the volume's servers, given its latest known head or nil.
func (s *session) connect(known *volume.SignedHead) error {
	if known != nil {
		s.shards = known.Params.Shards
	}
	if known == nil || s.shards.Spread() {
		if err := s.locate(); err != nil {
			return err
		}
	}
	if known == nil && s.wanted.Spread() && s.wanted != s.shards {
		return s.place(s.wanted)
	}
	if !s.shards.Spread() {
		s.servers = []*server{{link: s.dial(soleServer(s))}}
	}
	return s.hold()
}

// hold keeps garbage collection away from the session, if it is one that needs that.
func (s *session) hold() error {
	if len(s.servers) == 0 {
		return nil
	}
	return s.eachSoon(1, func(l *server) error {
		if !s.holding {
			return nil
		}
		return l.lease(s.ref)
	})
}

// waves returns whom to ask for a placement first, and whom if that fails.
func (s *session) waves() [][]endpoint {
	c, addresses := s.client, s.client.readDirectory()
	if len(addresses) == 0 {
		return [][]endpoint{c.addresses().guides()}
	}
	var first, rest []endpoint
	for _, name := range slices.Sorted(maps.Keys(addresses)) {
		if slices.Contains(s.state.Holders, name) || len(s.state.Holders) == 0 && len(first) < firstAsked {
			first = append(first, nodeAt(name, addresses[name]))
		} else if len(rest) < transport.MaxPooled/2 {
			rest = append(rest, nodeAt(name, addresses[name]))
		}
	}
	// After all nodes have moved, the address of any one is enough.
	if given := c.addresses(); given.changed() {
		first = append(first, given.anyNodes()...)
	} else {
		rest = append(rest, given.anyNodes()...)
	}
	return [][]endpoint{first, rest}
}

// locate sets the servers, unless the volume is not spread over a cluster.
func (s *session) locate() (err error) {
	answered := false
	for _, wave := range s.waves() {
		answers, failure := s.askPlacement(wave, s.ref)
		if answered, err = answered || len(answers) > 0, cmp.Or(err, failure); s.adopt(answers) || answered && !s.shards.Spread() {
			return nil
		}
	}
	switch {
	case !answered:
		return err
	case s.guide == nil:
		return errorf(ErrUnreachable, "the volume %s is on a cluster, and %v is no node of one; start it with --etcd, or give the --css of a node", s.id.Volume, s.client.server())
	}
	return nil // with no servers, which is a rollback
}

// askPlacement returns the answers, or the first failure if there are none. That of a
// server which is in no cluster is empty.
func (s *session) askPlacement(wave []endpoint, ref *pb.VolumeRef) (answers []*pb.GetPlacementResponse, failure error) {
	links, all := make([]*link, len(wave)), make([]*pb.GetPlacementResponse, len(wave))
	for i, e := range wave {
		links[i] = s.dial(e)
	}
	errs := together(links, s.client.options.NodeTimeout, func(i int) (err error) {
		if all[i], err = links[i].cluster.GetPlacement(links[i].ctx, &pb.GetPlacementRequest{Volume: ref}); transport.CodeOf(err) == codes.Unimplemented {
			return nil
		}
		return err
	})
	for i, err := range errs {
		if err == nil {
			answers = append(answers, all[i])
		} else if failure == nil || errors.Is(failure, ErrUnreachable) && !errors.Is(err, ErrUnreachable) {
			failure = err
		}
	}
	if best := commonest(all, func(a *pb.GetPlacementResponse) string { return fmt.Sprint(a.GetAddresses()) }); best != nil {
		s.guide = links[slices.Index(all, best)]
		s.client.keepDirectory(best.GetAddresses(), s.state.Holders...)
	}
	return answers, failure
}

// commonest returns the answer whose key is shared by the most, or nil if all are nil.
func commonest(answers []*pb.GetPlacementResponse, key func(*pb.GetPlacementResponse) string) (best *pb.GetPlacementResponse) {
	votes, most := map[string]int{}, 0
	for _, a := range answers {
		if k := key(a); a != nil {
			if votes[k]++; votes[k] > most {
				best, most = a, votes[k]
			}
		}
	}
	return best
}

// shapeOf returns zero shards unless a placement has as many different nodes as they take.
func shapeOf(placement *pb.GetPlacementResponse) (shards volume.Shards, names []string) {
	holders := placement.GetHolders()
	shards = volume.Shards{Data: int(placement.GetDataShards()), Parity: len(holders) - int(placement.GetDataShards())}
	for _, h := range holders {
		if shards.Check() != nil || volume.CheckLabel("server", h.GetName()) != nil || slices.Contains(names, h.GetName()) {
			return volume.Shards{}, nil
		}
		names = append(names, h.GetName())
	}
	return shards, names
}

// adopt takes the placement that most answers agree on, and reports whether there is one.
func (s *session) adopt(answers []*pb.GetPlacementResponse) bool {
	placement := commonest(slices.DeleteFunc(answers, func(a *pb.GetPlacementResponse) bool {
		shards, names := shapeOf(a)
		return len(names) == 0 || s.shards.Spread() && shards != s.shards
	}), func(a *pb.GetPlacementResponse) string { return fmt.Sprint(shapeOf(a)) })
	if placement == nil {
		return false
	}
	shards, names := shapeOf(placement)
	s.shards, s.code, s.servers = shards, erasure.New(shards), nil
	addresses := s.client.readDirectory()
	for piece, name := range names {
		address := addresses[name]
		offered := placement.GetAddresses()[name]
		if address == "" && isAddress(offered) {
			address = offered
		}
		s.servers = append(s.servers, &server{link: s.dial(nodeAt(name, address)), piece: piece, checks: placement.GetHolders()[piece]})
	}
	if len(s.state.Holders) == 0 {
		s.rememberHolders()
	}
	return true
}

// rememberHolders waits, if others are on record, until these have shown the latest version. An
// etcd that was restored may name former holders, and a recovery must still ask for the true ones.
func (s *session) rememberHolders() {
	if !s.shards.Spread() || len(s.servers) == 0 {
		return
	}
	var names []string
	for _, l := range s.servers {
		names = append(names, l.Name)
	}
	if !slices.Equal(names, s.state.Holders) {
		s.state.Holders = names
		s.note(func(st *state) { st.Holders = names })
	}
}

// place has the cluster choose the nodes of a volume that has no version there.
func (s *session) place(shards volume.Shards) error {
	switch {
	case s.guide == nil:
		return fmt.Errorf("shards take a cluster, and %v is no node of one; leave --shards out, or start it with --etcd", s.client.server())
	case s.kmcErr != nil:
		return errorf(ErrUnreachable, "the KMC must confirm that the volume %s is new: %w", s.id.Volume, s.kmcErr)
	}
	_, err := s.guide.cluster.Place(s.guide.ctx, &pb.PlaceRequest{Volume: s.ref, DataShards: uint32(shards.Data), ParityShards: uint32(shards.Parity)})
	if err != nil {
		return err
	}
	s.shards = shards
	if answers, err := s.askPlacement([]endpoint{s.guide.endpoint}, s.ref); !s.adopt(answers) {
		return cmp.Or(err, errors.New("another agent has just made the volume, with other shards; run the command again"))
	}
	return s.hold()
}
