package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/internal/volume/volumetest"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

func TestNoSingleNodeDecidesWhatIsLatest(t *testing.T) {
	v := volumetest.New(bls.NewSecretKey([bls.SeedSize]byte{1}), "acme", "default")
	first := v.Commit().Head
	second := v.Folder("won").Commit().Head
	// The tenant signed this one too, and etcd refused it.
	refused := new(*second)
	refused.Hash[0]++
	heads := map[byte][]*volume.SignedHead{'0': nil, '1': {first}, '2': {first, second}, 'x': {first, refused}}
	last := func(code byte) *volume.SignedHead { return latestOf(heads[code]...) }

	// For each node: its own latest head, then etcd's as it tells, or '-' for no word.
	for _, c := range []struct {
		name, nodes string
		known, want byte // 'u' is no verdict, and 'r' a rollback
	}{
		{"all agree", "22 22 22", '1', '2'},
		{"one shows the refused head", "xx 22 22", '1', '2'},
		{"it shows that head before any has won", "xx 11 11", '1', '1'},
		{"it does so without etcd", "xx 1- 1-", '1', '1'},
		{"it does so with one node away", "xx 11 --", '1', '1'},
		{"two are behind, and vouch through etcd", "12 12 22", '1', '2'},
		{"two are wiped, without etcd", "0- 0- 2-", '2', '2'},
		{"one lies about etcd", "21 22 22", '2', '2'},
		{"only those behind answer", "12 12 --", '2', 'u'},
		{"the same, for an agent that is behind too", "12 12 --", '1', 'u'},
		{"all have lost it", "12 12 12", '2', 'r'},
		{"etcd has lost it", "21 21 21", '2', 'r'},
		{"etcd and those that answer have lost it", "11 11 --", '2', 'r'},
		{"all are on another history", "xx xx --", '2', 'r'},
	} {
		s, offers := &session{Volume: new(Volume), shards: volume.Shards{Data: 2, Parity: 1}}, make([]history, 3)
		for piece, node := range strings.Fields(c.nodes) {
			l := &server{link: new(link), piece: piece}
			if l.ctx, l.leave = context.WithCancelCause(t.Context()); node == "--" {
				l.leave(ErrUnreachable)
			} else if chain := heads[node[0]]; chain != nil {
				offers[piece] = history{{heads: chain}}
			}
			if decided := last(node[1]); decided != nil {
				l.decision = &pb.Decision{Version: decided.Version, Hash: decided.Hash[:]}
			}
			s.servers = append(s.servers, l)
		}
		h, err := s.choose(offers, []*volume.SignedHead{last(c.known)})
		err = cmp.Or(err, s.checkDescent(h, last(c.known), "the test"), s.checkDecision(last(c.known)))
		if class := map[byte]error{'u': ErrUnreachable, 'r': ErrRollback}[c.want]; !errors.Is(err, class) || err == nil && h.latest() != last(c.want) {
			t.Errorf("%s: got version %d and %v", c.name, h.version(), err)
		}
	}
}

func TestOneNodesWordIsNoReasonToGiveUpAVersion(t *testing.T) {
	for _, c := range []struct {
		decided []uint64
		want    string
	}{
		{[]uint64{9, 1, 1}, "node-0"},
		{[]uint64{9, 9, 1}, "css cluster give-up"},
	} {
		s := &session{Volume: new(Volume), shards: volume.Shards{Data: 2, Parity: 1}}
		for piece, version := range c.decided {
			l := &server{link: new(link), piece: piece}
			l.Party = pki.Party{Role: pki.Server, Name: fmt.Sprint("node-", piece)}
			l.ctx = t.Context()
			l.decision = &pb.Decision{Version: version}
			s.servers = append(s.servers, l)
		}
		err := s.explainStray(s.servers[0], 9, 1)
		if !errors.Is(err, ErrUnreachable) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("with %v from etcd: %v", c.decided, err)
		}
	}
}

func TestANewHolderInheritsWhatItsPieceOwes(t *testing.T) {
	var st state
	*st.healthOf("a", 1) = health{Node: "a", Owed: []byte{1}, Suspicion: new(suspicion), Walk: new(walkState), Proved: time.Now()}
	if h := st.healthOf("b", 1); h.Owed == nil || h.Suspicion == nil || h.Walk != nil || !h.Proved.IsZero() {
		t.Fatalf("got %+v", h)
	}
}

// A latestOnly server sends its latest head, whatever it is asked for.
type latestOnly struct {
	pb.StorageServiceClient
	resp *pb.GetHeadsResponse
}

func (l latestOnly) GetHeads(context.Context, *pb.GetHeadsRequest, ...grpc.CallOption) (*pb.GetHeadsResponse, error) {
	return l.resp, nil
}

func TestANodeCannotCutTheHistoryShort(t *testing.T) {
	v := volumetest.New(bls.NewSecretKey([bls.SeedSize]byte{1}), "acme", "default")
	head := v.Commit().Folder("second").Commit().Head
	s := &session{Volume: &Volume{id: head.ID}, shards: volume.Shards{Data: 1, Parity: 1}}
	l := &server{link: &link{ctx: t.Context(), css: latestOnly{resp: &pb.GetHeadsResponse{Heads: [][]byte{head.Bytes}}}}}
	if h, err := s.historyOf(l, 1); h != nil || !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), "withholds") {
		t.Fatalf("got %v and %v", h, err)
	}
}
