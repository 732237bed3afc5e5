package client_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"strings"

	"github.com/holdfast-pdp/holdfast/internal/local"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func Example() {
	ctx := context.Background()
	dir, enrolment, stop := startServers(ctx) // in real use, from 'kmc serve', 'css serve' and 'kmc token'
	defer stop()

	if _, err := client.Enroll(ctx, dir, enrolment); err != nil {
		log.Panic(err)
	}
	c, err := client.Open(dir, client.Options{})
	if err != nil {
		log.Panic(err)
	}
	defer c.Close()

	volume := c.Volume(client.DefaultVolume)
	if _, err := volume.PutReader(ctx, strings.NewReader("hold fast\n"), "motto.txt", client.PutOptions{}); err != nil {
		log.Panic(err)
	}
	audit, err := volume.Audit(ctx, client.AuditOptions{})
	if err != nil { // any verdict but "intact" is an error too
		log.Panic(err)
	}
	fmt.Println("version", audit.Version, "is", audit.Verdict)
	if _, err := volume.GetWriter(ctx, "motto.txt", os.Stdout, client.GetOptions{}); err != nil {
		log.Panic(err)
	}
	// Output:
	// version 1 is intact
	// hold fast
}

func startServers(ctx context.Context) (agentDir string, _ client.EnrollOptions, stop func()) {
	dir, err := os.MkdirTemp("", "holdfast-example-")
	if err != nil {
		log.Panic(err)
	}
	servers, err := local.Start(ctx, local.Config{Dir: dir, Create: true})
	if err != nil {
		log.Panic(err)
	}
	token, err := servers.Token(pki.Party{Role: pki.Tenant, Name: "acme"})
	if err != nil {
		log.Panic(err)
	}
	return dir + "/agent", client.EnrollOptions{KMC: servers.KMC.Address, CSS: servers.CSS.Address, Token: token},
		func() { _, _ = servers.Close(), os.RemoveAll(dir) }
}
