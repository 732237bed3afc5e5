// Command demo starts etcd, a KMC and five nodes on loopback, destroys two of the nodes,
// damages a third, and shows the cluster heal. 'make demo-cluster' runs it.
package main

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/holdfast-pdp/holdfast/test/rig"
)

func main() {
	bin := flag.String("bin", "bin", "the folder of the built programs")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, *bin)
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

// A demo skips all steps after its first failure.
type demo struct {
	*rig.Cluster
	ctx context.Context
	err error
}

func run(ctx context.Context, bin string) error {
	dir, err := os.MkdirTemp("", "holdfast-cluster-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	d := &demo{ctx: ctx}
	if d.Cluster, err = rig.StartCluster(ctx, bin, dir, 5); err != nil {
		return err
	}
	defer d.Stop()
	d.show()
	return d.err
}

func (d *demo) show() {
	image, source, restored := make([]byte, 64<<20), filepath.Join(d.Dir, "disk.img"), filepath.Join(d.Dir, "restored.img")
	rand.Read(image)
	d.do("Started etcd, a KMC and five nodes in three zones, and enrolled a tenant.", func() error { return os.WriteFile(source, image, 0o600) })
	d.agent(0, "put", source, "vm/disk.img", "--shards", "3+2")
	d.agent(0, "audit")

	d.do("Killing node-2 and node-4, and deleting their disks.", func() error { return errors.Join(d.Node("node-2").Destroy(), d.Node("node-4").Destroy()) })
	d.agent(4, "audit")
	d.agent(0, "get", "vm/disk.img", restored)
	d.do("Comparing the restored image with the original.", func() error {
		if got, err := os.ReadFile(restored); !bytes.Equal(got, image) {
			return cmp.Or(err, errors.New("they differ; please report this"))
		}
		_, err := fmt.Println("they are identical")
		return err
	})

	d.do("Starting two empty nodes. The tenant takes no part in what follows.", func() error {
		_, first := d.AddNode(d.ctx)
		_, second := d.AddNode(d.ctx)
		return errors.Join(first, second)
	})
	d.do("Waiting until the leases of the two lost nodes have run out.", d.await(func(s rig.Status) bool { return !s.Nodes[1].Up && !s.Nodes[3].Up }))
	d.operator(0, "replace", "node-2", "node-6")
	d.operator(0, "replace", "node-4", "node-7")
	d.do("Flipping one bit on the disk of node-3.", func() error { return d.Node("node-3").Flip("vm/disk.img", 32<<20) })
	d.operator(3, "check")
	d.do("Waiting for the cluster to rebuild the piece and to prove it.", d.await(func(s rig.Status) bool { return s.Verdict == "intact" }))
	d.operator(0, "status")
	d.agent(0, "audit", "--full")
	d.do("Stopping the servers and removing "+d.Dir+".", func() error { return nil })
}

func (d *demo) do(what string, step func() error) {
	if d.err == nil {
		fmt.Printf("\n# %s\n", what)
		d.err = step()
	}
}

func (d *demo) await(holds func(rig.Status) bool) func() error {
	return func() error {
		for range 600 {
			if status, err := d.Status(d.ctx); err != nil || holds(status) {
				return err
			}
			time.Sleep(100 * time.Millisecond)
		}
		return errors.New("that has not happened; please report this")
	}
}

func (d *demo) agent(code int, args ...string) {
	d.command(code, "tvm-agent", args, d.Command(d.ctx, "tvm-agent", args...))
}

func (d *demo) operator(code int, args ...string) {
	d.command(code, "css cluster", args, d.Operator(d.ctx, args...))
}

func (d *demo) command(want int, program string, args []string, cmd *exec.Cmd) {
	if d.err != nil {
		return
	}
	fmt.Printf("\n$ %s %s\n", program, strings.Join(args, " "))
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stdout
	if err := cmd.Run(); cmd.ProcessState.ExitCode() != want {
		d.err = errors.Join(err, fmt.Errorf("%s was to exit with %d", program, want))
	}
}
