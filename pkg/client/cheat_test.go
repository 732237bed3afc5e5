package client_test

import (
	"bytes"
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/internal/volume/volumetest"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
	"github.com/holdfast-pdp/holdfast/pkg/bplusht"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// A cheat is the real server, with its real key, and a hand on what it answers.
type cheat struct {
	identity *pki.Identity
	// reply may change the response to a call, or fail it.
	reply func(req, resp any) error
	// answer may change a whole answer, which is then signed.
	answer func(ctx context.Context, req *pb.ProveRequest, honest []byte) ([]byte, error)
	// commit, if set, makes the receipt, and nothing is committed.
	commit func(*volume.SignedHead) *pb.Endorsement
	// send may change, drop or add messages of a stream.
	send func(message any) []any
	// placement, if set, makes it a node of a cluster.
	placement *pb.GetPlacementResponse
	// drip, if set, begins an answer that goes on for ever, a byte at a time.
	drip []byte
	// hear sees each request.
	hear func(req any)
}

// through returns the fixture's agent, talking to c.
func (f *fixture) through(c *cheat, timeout time.Duration) *agent {
	c.identity = Must(pki.Load(f.CSSDir()))
	server := grpc.NewServer(grpc.Creds(credentials.NewTLS(c.identity.ServerTLS(false))), grpc.WaitForHandlers(true),
		grpc.UnaryInterceptor(func(ctx context.Context, req any, _ *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
			if commit, ok := req.(*pb.CommitRequest); ok && c.commit != nil {
				return &pb.CommitResponse{Receipt: c.commit(Must(volume.ParseHead(commit.GetHead())))}, nil
			}
			if c.hear != nil {
				c.hear(req)
			}
			resp, err := handler(ctx, req)
			if err == nil && c.reply != nil {
				err = c.reply(req, resp)
			}
			return resp, err
		}),
		grpc.StreamInterceptor(func(srv any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, handler grpc.StreamHandler) error {
			return handler(srv, &cheatStream{ServerStream: stream, cheat: c, f: f})
		}))
	pb.RegisterStorageServiceServer(server, f.Storage)
	if c.placement != nil {
		pb.RegisterClusterServiceServer(server, falseNode{placement: c.placement})
	}
	listener := Must(new(net.ListenConfig).Listen(f.t.Context(), "tcp", "127.0.0.1:0"))
	go func() { _ = server.Serve(listener) }() // it ends with Stop
	f.t.Cleanup(server.Stop)
	return openAgent(f.t, f.dir, client.Options{CSS: listener.Addr().String(), Timeout: timeout})
}

type falseNode struct {
	pb.UnimplementedClusterServiceServer
	placement *pb.GetPlacementResponse
}

func (n falseNode) GetPlacement(context.Context, *pb.GetPlacementRequest) (*pb.GetPlacementResponse, error) {
	return n.placement, nil
}

type cheatStream struct {
	grpc.ServerStream
	*cheat
	f      *fixture
	req    *pb.ProveRequest
	honest []byte
}

func (s *cheatStream) RecvMsg(m any) error {
	s.req, _ = m.(*pb.ProveRequest)
	err := s.ServerStream.RecvMsg(m)
	if err == nil && s.hear != nil {
		s.hear(m)
	}
	return err
}

func (s *cheatStream) SendMsg(m any) (err error) {
	if _, ok := m.(*pb.ProveResponse); ok && s.drip != nil {
		for next := s.drip; err == nil; next = []byte{0} {
			err = s.ServerStream.SendMsg(&pb.ProveResponse{Part: &pb.ProveResponse_Answer{Answer: next}})
			time.Sleep(50 * time.Millisecond)
		}
		return err
	}
	messages := []any{m}
	if resp, ok := m.(*pb.ProveResponse); ok && s.answer != nil {
		if s.honest = append(s.honest, resp.GetAnswer()...); resp.GetEndorsement() == nil {
			return nil
		}
		answer, err := s.answer(s.Context(), s.req, s.honest)
		if err != nil {
			return err
		}
		heads := Must(s.f.Storage.GetHeads(s.Context(), &pb.GetHeadsRequest{Volume: s.req.GetVolume(), FromVersion: s.req.GetVersion()}))
		transcript := pki.NewTranscript(Must(volume.ParseHead(heads.GetHeads()[0])).Hash, s.req.GetChallenge())
		Must(transcript.Write(answer))
		resp.Part = &pb.ProveResponse_Endorsement{Endorsement: Must(s.identity.Endorse(transcript.Statement()))}
		messages = []any{&pb.ProveResponse{Part: &pb.ProveResponse_Answer{Answer: answer}}, resp}
	} else if _, hold := m.(*pb.HoldResponse); s.send != nil && !hold {
		messages = s.send(m)
	}
	for _, m := range messages {
		err = errors.Join(err, s.ServerStream.SendMsg(m))
	}
	return err
}

func onAnswer(change func([]byte) []byte) *cheat {
	return &cheat{answer: func(_ context.Context, _ *pb.ProveRequest, honest []byte) ([]byte, error) { return change(honest), nil }}
}

func onSignature(change func(*pb.ProveResponse) []any) *cheat {
	return &cheat{send: func(m any) []any {
		if resp, _ := m.(*pb.ProveResponse); resp.GetEndorsement() != nil {
			return change(resp)
		}
		return []any{m}
	}}
}

func onReply[R any](change func(*R)) *cheat {
	return &cheat{reply: func(_, resp any) error {
		if r, ok := resp.(*R); ok {
			change(r)
		}
		return nil
	}}
}

func TestCheatsInAnAudit(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 4*block))
	var recorded []byte
	f.through(onAnswer(func(b []byte) []byte { recorded = b; return b }), 0).requireVerdict(client.Intact, full)
	for name, c := range map[string]*cheat{
		"replay":         onAnswer(func([]byte) []byte { return recorded }),
		"cut":            onAnswer(func(b []byte) []byte { return b[:len(b)-1] }),
		"padded":         onAnswer(func(b []byte) []byte { return append(b, 0) }),
		"unsigned":       onSignature(func(*pb.ProveResponse) []any { return nil }),
		"signed twice":   onSignature(func(r *pb.ProveResponse) []any { return []any{r, r} }),
		"falsely signed": onSignature(func(r *pb.ProveResponse) []any { r.GetEndorsement().Signature[9]++; return []any{r} }),
		"denies the version": {answer: func(context.Context, *pb.ProveRequest, []byte) ([]byte, error) {
			return nil, status.Error(codes.NotFound, "no such version")
		}},
	} {
		if result, err := f.through(c, 0).Audit(t.Context(), full); result == nil || result.Verdict != client.Damaged {
			t.Errorf("%s: got %+v, %v", name, result, err)
		}
	}
}

// Whatever excuse it gives, a server that does not answer is not intact, and its
// excuse is not taken for the tenant's own mistake.
func TestARefusalIsNoVerdict(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 2*block))
	for _, code := range []codes.Code{codes.Internal, codes.ResourceExhausted, codes.InvalidArgument, codes.Unavailable, codes.Unimplemented} {
		f.through(&cheat{answer: func(context.Context, *pb.ProveRequest, []byte) ([]byte, error) { return nil, status.Error(code, "no") }}, 0).
			requireVerdict(client.Unreachable, full)
	}
}

func TestCheatsWithHeads(t *testing.T) {
	f := setUp(t)
	var first *pb.GetHeadsResponse
	f.put("file", []byte("one"))
	Must(f.through(onReply(func(r *pb.GetHeadsResponse) { first = proto.CloneOf(r) }), 0).names(""))
	other := f.newAgent(t)
	other.put("file", []byte("two"))
	other.put("file", []byte("three"))
	identity := Must(pki.Load(f.CSSDir()))
	offer := func(head *volume.SignedHead) func(*pb.GetHeadsResponse) {
		return func(r *pb.GetHeadsResponse) {
			r.Heads, r.Receipt = [][]byte{head.Bytes}, Must(identity.Endorse(pki.Receipt(head.Hash)))
		}
	}
	key := Enroll(t, f.Servers, pki.Tenant, acme.Tenant).Key
	for name, c := range map[string]struct {
		change func(*pb.GetHeadsResponse)
		want   client.Verdict
	}{
		"old head":          {func(r *pb.GetHeadsResponse) { r.Heads, r.Receipt = first.GetHeads(), first.GetReceipt() }, client.Rollback},
		"no volume":         {func(r *pb.GetHeadsResponse) { r.Heads = nil }, client.Rollback},
		"no ancestors":      {func(r *pb.GetHeadsResponse) { r.Heads = r.Heads[2:] }, client.Damaged},
		"gap":               {func(r *pb.GetHeadsResponse) { r.Heads = slices.Delete(r.Heads, 1, 2) }, client.Damaged},
		"spoiled signature": {func(r *pb.GetHeadsResponse) { r.Heads[1][len(r.Heads[1])-1] ^= 1 }, client.Damaged},
		"no receipt":        {func(r *pb.GetHeadsResponse) { r.Receipt = first.GetReceipt() }, client.Damaged},
		"endless":           {func(r *pb.GetHeadsResponse) { r.More = true }, client.Damaged},
		"another volume's":  {offer(volumetest.New(key, acme.Tenant, "other").Commit().Head), client.Damaged},
		"another tenant's":  {offer(volumetest.New(key, "other", acme.Volume).Commit().Head), client.Damaged},
		"its own": {func(r *pb.GetHeadsResponse) {
			heads := r.Heads
			offer(Must(Must(volume.ParseHead(heads[2])).Next(time.Now(), volume.Change{}).Sign(bls.NewSecretKey([32]byte{}))))(r)
			r.Heads = append(heads, r.Heads...)
		}, client.Damaged},
	} {
		if result, err := f.through(onReply(c.change), 0).Audit(t.Context(), full); result == nil || result.Verdict != c.want {
			t.Errorf("%s: got %+v, %v", name, result, err)
		}
	}
	f.requireVerdict(client.Intact, full)
}

func TestCheatHidesAFile(t *testing.T) {
	f := setUp(t)
	f.put("a", []byte("a"))
	f.put("hidden", []byte("b"))
	hide := func(r *pb.GetNodesResponse) {
		if n, err := bplusht.ParseNode(r.Nodes[0]); err == nil {
			tree := bplusht.Open(nil, bplusht.Root{}, 32)
			Check(t, tree.Insert(0, n.Items[0]))
			Must(tree.Flush(func(_ bplusht.Hash, node []byte) error { r.Nodes[0] = node; return nil }))
		}
	}
	for name, change := range map[string]func(*pb.GetNodesResponse){"another node": hide, "no node": func(r *pb.GetNodesResponse) { r.Nodes = nil }} {
		a := f.through(onReply(change), 0)
		_, errList := a.names("")
		_, errGet := a.read("hidden", client.GetOptions{})
		// A version built on that node would make the loss the tenant's own word.
		_, errPut := a.PutReader(t.Context(), bytes.NewReader(nil), "new", smallBlocks)
		_, errRemove := a.Remove(t.Context(), "a")
		for i, err := range []error{errList, errGet, errPut, errRemove} {
			if !errors.Is(err, client.ErrDamaged) {
				t.Errorf("%s, case %d: got %v", name, i, err)
			}
		}
	}
	if result := f.requireVerdict(client.Intact, full); result.Version != 2 {
		t.Errorf("version %d was signed", result.Version)
	}
}

func TestCheatsWithBlocks(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 4*block))
	for name, change := range map[string]func([][]byte) [][]byte{
		"swapped": func(b [][]byte) [][]byte { slices.Reverse(b); return b },
		"short":   func(b [][]byte) [][]byte { return b[:3] },
		"surplus": func(b [][]byte) [][]byte { return append(b, b[0]) },
	} {
		a := f.through(&cheat{send: func(m any) []any {
			return []any{&pb.GetBlocksResponse{Blocks: change(m.(*pb.GetBlocksResponse).GetBlocks())}}
		}}, 0)
		if got, err := a.read("file", client.GetOptions{}); !errors.Is(err, client.ErrDamaged) || !bytes.HasPrefix(random(1, 4*block), got) {
			t.Errorf("%s: got %d bytes and %v", name, len(got), err)
		}
	}
}

func TestALostOrFalseReceipt(t *testing.T) {
	f := setUp(t)
	lose := &cheat{reply: func(_, resp any) error {
		if _, ok := resp.(*pb.CommitResponse); ok {
			return status.Error(codes.Unavailable, "the connection broke")
		}
		return nil
	}}
	if _, err := f.through(lose, 0).PutReader(t.Context(), bytes.NewReader([]byte("one")), "file", smallBlocks); !errors.Is(err, client.ErrUnreachable) {
		t.Errorf("lost: %v", err)
	}
	if f.requireContent("file", 0, []byte("one")); !f.warned("did store it") {
		t.Errorf("the journal was not settled: %q", f.warnings)
	}
	spoil := onReply(func(r *pb.CommitResponse) { r.Receipt.Signature[9]++ })
	if _, err := f.through(spoil, 0).PutReader(t.Context(), bytes.NewReader(nil), "file", smallBlocks); !errors.Is(err, client.ErrDamaged) {
		t.Errorf("false: %v", err)
	}
}

// A server that stalls on a sample which hits its loss must not get a new sample instead.
func TestAnUnansweredChallengeIsPutAgain(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 4*block))
	var mu sync.Mutex
	var seeds [][32]byte
	record := func(stall bool) *cheat {
		return &cheat{answer: func(ctx context.Context, req *pb.ProveRequest, honest []byte) ([]byte, error) {
			var c challenge.Challenge
			err := c.UnmarshalBinary(req.GetChallenge())
			mu.Lock()
			seeds = append(seeds, c.Seed)
			mu.Unlock()
			if stall {
				<-ctx.Done()
			}
			return honest, errors.Join(err, ctx.Err())
		}}
	}
	f.through(record(true), 2*time.Second).requireVerdict(client.Unreachable, client.AuditOptions{})
	for range 2 {
		f.through(record(false), 0).requireVerdict(client.Intact, client.AuditOptions{})
	}
	// Two attempts; the debt and a fresh one; and a fresh one alone.
	if len(seeds) != 5 || len(slices.Compact(seeds[:3])) != 1 || seeds[3] == seeds[0] || seeds[4] == seeds[3] {
		t.Errorf("the seeds were %.4x", seeds)
	}
}

func TestNoExcuseCancelsAChallenge(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 4*block))
	var asked []*pb.ProveRequest
	record := func(excuse error) *agent {
		return f.through(&cheat{answer: func(_ context.Context, req *pb.ProveRequest, honest []byte) ([]byte, error) {
			asked = append(asked, req)
			return honest, excuse
		}}, 0)
	}
	if _, err := record(status.Error(codes.PermissionDenied, "not today")).Audit(t.Context(), client.AuditOptions{}); err == nil {
		t.Fatal("a refusal passed")
	}
	f.put("later", nil)
	record(nil).requireVerdict(client.Intact, client.AuditOptions{})
	if len(asked) != 3 || !proto.Equal(asked[0], asked[1]) || asked[2].GetVersion() != 2 {
		t.Errorf("the challenges were %v", asked)
	}
}

// While one put waits for its receipt, another in the same folder moves the pin on, and
// the server then acknowledges the first on a history of its own.
func TestAReceiptOnAForkIsNotIgnored(t *testing.T) {
	f := setUp(t)
	f.put("first", nil)
	Check(t, f.KMC.Stop())
	identity := Must(pki.Load(f.CSSDir()))
	a := f.through(&cheat{commit: func(head *volume.SignedHead) *pb.Endorsement {
		f.put("second", nil)
		f.put("third", nil)
		return Must(identity.Endorse(pki.Receipt(head.Hash)))
	}}, 0)
	if _, err := a.PutReader(t.Context(), bytes.NewReader(nil), "lost", smallBlocks); !errors.Is(err, client.ErrRollback) {
		t.Errorf("got %v", err)
	}
}

func TestAChangeDuringAnAuditIsNoDamage(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 4*block))
	var once sync.Once
	a := f.through(onReply(func(*pb.GetHeadsResponse) { once.Do(func() { Must(f.Remove(t.Context(), "file")) }) }), 0)
	if result := a.requireVerdict(client.Intact, client.AuditOptions{Names: []string{"file"}}); result.Version != 1 || result.BlocksChecked != 4 {
		t.Errorf("got %+v", result)
	}
}
