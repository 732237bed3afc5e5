package client

import (
	"maps"
	"strings"
	"testing"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

func TestTheDirectoryKeepsOnlyNamesAndAddresses(t *testing.T) {
	c := &Client{dir: t.TempDir(), options: Options{Warn: func(err error) { t.Error(err) }}}
	padding := strings.Repeat("x", 1<<20)
	c.keepDirectory(map[string]string{"node-1": "127.0.0.1:7401", "node-2": padding + ":7401", padding: "127.0.0.1:7402", "node-3": "no port"})
	if got := c.readDirectory(); !maps.Equal(got, map[string]string{"node-1": "127.0.0.1:7401"}) {
		t.Fatalf("the directory has %.100q", got)
	}
}

func TestTheDirectoryKeepsAHolderThatHasNotJoinedAgain(t *testing.T) {
	c := &Client{dir: t.TempDir(), options: Options{Warn: func(err error) { t.Error(err) }}}
	c.keepDirectory(map[string]string{"moved": "127.0.0.1:7401", "holder": "127.0.0.1:7402", "forgotten": "127.0.0.1:7403"})
	c.keepDirectory(map[string]string{"moved": "127.0.0.1:7404"}, "moved", "holder")
	if got := c.readDirectory(); !maps.Equal(got, map[string]string{"moved": "127.0.0.1:7404", "holder": "127.0.0.1:7402"}) {
		t.Fatalf("the directory has %q", got)
	}
}

func TestAPlacementGivesNoAddressThatTheDirectoryWouldRefuse(t *testing.T) {
	padded := strings.Repeat("x", 1<<20) + ":7402"
	s := &session{
		Volume: &Volume{client: &Client{dir: t.TempDir()}},
		shards: volume.Shards{Data: 1, Parity: 1},
		state:  state{Holders: []string{"node-1", "node-2"}},
		links:  map[endpoint]*link{},
	}
	// With these at hand, nothing is dialled.
	for _, e := range []endpoint{nodeAt("node-1", "127.0.0.1:7401"), nodeAt("node-2", padded), nodeAt("node-2", "")} {
		s.links[e] = &link{endpoint: e}
	}
	adopted := s.adopt([]*pb.GetPlacementResponse{{
		DataShards: 1,
		Holders:    []*pb.Holder{{Name: "node-1"}, {Name: "node-2"}},
		Addresses:  map[string]string{"node-1": "127.0.0.1:7401", "node-2": padded},
	}})
	if !adopted {
		t.Fatal("the placement was not adopted")
	}
	if s.servers[0].address != "127.0.0.1:7401" || s.servers[1].address != "" {
		t.Fatalf("the nodes are at %q and %.100q", s.servers[0].address, s.servers[1].address)
	}
}
