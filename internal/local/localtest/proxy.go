package localtest

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"path"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/holdfast-pdp/holdfast/internal/kmc"
	"github.com/holdfast-pdp/holdfast/internal/local"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/transport"
)

// A Proxy stands in for a real server, with that server's identity. It passes each call on in
// the caller's name, and a test decides what comes of it.
type Proxy struct {
	Address string

	t      testing.TB
	peer   pki.Party
	handle func(*ProxiedCall) ([]proto.Message, error)

	mu      sync.Mutex
	callers map[pki.KeyID]*pki.Identity
	conns   map[proxyRoute]*grpc.ClientConn
}

type proxyRoute struct {
	caller  pki.KeyID
	address string
}

// A ProxiedCall has all requests of one call.
type ProxiedCall struct {
	// Method is the last part of the name, such as "Commit".
	Method   string
	Caller   pki.KeyID
	Requests []proto.Message

	proxy      *Proxy
	ctx        context.Context
	fullMethod string
	response   protoreflect.MessageType
}

// NewProxy serves as identity until the test ends. handle returns the responses to a call.
func NewProxy(t testing.TB, identity *pki.Identity, handle func(*ProxiedCall) ([]proto.Message, error)) *Proxy {
	p := &Proxy{t: t, peer: identity.Party, handle: handle, callers: map[pki.KeyID]*pki.Identity{}, conns: map[proxyRoute]*grpc.ClientConn{}}
	p.listen(identity.ServerTLS(false))
	return p
}

// KMCIdentity returns an identity as good as the KMC's own.
func KMCIdentity(servers *local.Servers) *pki.Identity {
	certificate := Must(pki.ReadCertificates(servers.KMCDir()+"/ca.crt", 1))[0]
	authority := Must(pki.OpenAuthority(Must(kmc.ReadMaster(servers.KMCDir(), "")), certificate))
	return Must(authority.NewIdentity(pki.TheKMC, time.Now()))
}

func (p *Proxy) listen(config *tls.Config) {
	server := grpc.NewServer(grpc.Creds(credentials.NewTLS(config)), grpc.WaitForHandlers(true), grpc.UnknownServiceHandler(p.serve))
	listener := Must(new(net.ListenConfig).Listen(p.t.Context(), "tcp", "127.0.0.1:0"))
	go func() { _ = server.Serve(listener) }() // it ends with Stop
	p.Address = listener.Addr().String()
	p.t.Cleanup(func() {
		server.Stop()
		p.Reconnect()
	})
}

// Reconnect closes the connections to the real servers, so that the next call finds one that
// has restarted without waiting for a retry.
func (p *Proxy) Reconnect() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, conn := range p.conns {
		Check(p.t, conn.Close())
	}
	clear(p.conns)
}

// Admit lets the party whose folder is dir call through the proxy, and returns its key's id.
func (p *Proxy) Admit(dir string) pki.KeyID {
	identity := Must(pki.Load(dir))
	key := pki.KeyIDOf(identity.Certificate())
	p.mu.Lock()
	defer p.mu.Unlock()
	p.callers[key] = identity
	return key
}

func (p *Proxy) serve(_ any, stream grpc.ServerStream) error {
	fullMethod, _ := grpc.MethodFromServerStream(stream)
	name := protoreflect.FullName(strings.ReplaceAll(fullMethod[1:], "/", "."))
	method := Must(protoregistry.GlobalFiles.FindDescriptorByName(name)).(protoreflect.MethodDescriptor)
	requestType := Must(protoregistry.GlobalTypes.FindMessageByName(method.Input().FullName()))
	call := &ProxiedCall{
		Method: path.Base(fullMethod), Caller: pki.KeyIDOf(transport.CallerCertificate(stream.Context())),
		proxy: p, ctx: stream.Context(), fullMethod: fullMethod,
		response: Must(protoregistry.GlobalTypes.FindMessageByName(method.Output().FullName())),
	}
	for {
		req := requestType.New().Interface()
		err := stream.RecvMsg(req)
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return err
		}
		call.Requests = append(call.Requests, req)
	}
	responses, err := p.handle(call)
	for _, resp := range responses {
		if err := stream.SendMsg(resp); err != nil {
			return err
		}
	}
	if err == nil && call.Method == "Hold" {
		<-stream.Context().Done() // a lease lasts as long as its call
	}
	return err
}

func (p *Proxy) connect(route proxyRoute) (*grpc.ClientConn, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if conn := p.conns[route]; conn != nil {
		return conn, nil
	}
	identity := p.callers[route.caller]
	if identity == nil {
		return nil, status.Error(codes.Unavailable, "the proxy has not admitted this caller")
	}
	conn, err := transport.Dial(route.address, identity.ClientTLS(p.peer))
	if err == nil {
		p.conns[route] = conn
	}
	return conn, err
}

// Forward makes the call to the real server at address, and returns its responses.
func (c *ProxiedCall) Forward(address string) ([]proto.Message, error) {
	return c.Repeat(c.ctx, address)
}

// Repeat is Forward for a call that may have ended.
func (c *ProxiedCall) Repeat(ctx context.Context, address string) (responses []proto.Message, _ error) {
	conn, err := c.proxy.connect(proxyRoute{c.Caller, address})
	if err != nil {
		return nil, err
	}
	stream, err := conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, c.fullMethod)
	if err != nil {
		return nil, err
	}
	for _, req := range c.Requests {
		_ = stream.SendMsg(req) // the response has the reason for any failure
	}
	_ = stream.CloseSend() // likewise
	for c.Method != "Hold" || len(responses) == 0 {
		resp := c.response.New().Interface()
		err := stream.RecvMsg(resp)
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return responses, err
		}
		responses = append(responses, resp)
	}
	return responses, nil
}
