//go:build unix

package cluster

import (
	"net"
	"os"
	"os/exec"
	"testing"
)

// Go reads the proxy's variables once, so the client runs in a process of its own.
func TestEtcdIsReachedWithoutAProxy(t *testing.T) {
	const variable = "HOLDFAST_TEST_ETCD"
	if endpoint := os.Getenv(variable); endpoint != "" {
		registry, err := Open(Config{Endpoints: []string{endpoint}})
		if err != nil {
			t.Fatal(err)
		}
		_, _ = registry.Members(t.Context()) // all that matters is whom it calls
		return
	}
	called := make(chan string, 3)
	listen := func(name string) (port string) {
		listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = listener.Close() })
		go func() {
			if conn, err := listener.Accept(); err == nil {
				called <- name
				_ = conn.Close()
			}
		}()
		_, port, _ = net.SplitHostPort(listener.Addr().String())
		return port
	}

	// Go exempts 127.0.0.1 from any proxy. 0.0.0.0 leads to the same listener, and is not exempt.
	client := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	client.Env = append(os.Environ(), variable+"=https://0.0.0.0:"+listen("etcd"), "HTTPS_PROXY=http://127.0.0.1:"+listen("the proxy"), "NO_PROXY=", "no_proxy=")
	go func() {
		out, _ := client.CombinedOutput() // the end of the test kills it
		called <- "nobody: " + string(out)
	}()
	if who := <-called; who != "etcd" {
		t.Fatalf("the client has called %s", who)
	}
}
