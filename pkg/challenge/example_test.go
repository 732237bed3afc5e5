package challenge_test

import (
	"bytes"
	"fmt"
	"log"

	"github.com/holdfast-pdp/holdfast/internal/volume/volumetest"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

func Example() {
	// A server with one file of ten 100-byte blocks, one of which rots. Any
	// challenge.Source would do; package client makes real volumes.
	key := bls.NewSecretKey([bls.SeedSize]byte{1})
	server := volumetest.New(key, "acme", "default").Large("disk.img", 10).Commit()
	server.Blocks[server.IDs["disk.img"][7]][0] ^= 1

	// The verifier has only the signed head and the public key.
	verifier, err := challenge.NewVerifier(server.Head.Bytes, key.Public())
	if err != nil {
		log.Fatal(err)
	}
	samples, err := challenge.SampleSize(0.99, 0.01)
	if err != nil {
		log.Fatal(err)
	}
	c := challenge.Challenge{Seed: challenge.NewSeed(), Samples: samples}

	var answer bytes.Buffer
	if err := challenge.Prove(&answer, c, server.Head.Bytes, server); err != nil {
		log.Fatal(err)
	}
	report, err := verifier.Verify(c, &answer)
	fmt.Printf("%v: %+v\n", err, report.Damage)
	// Output: stored data is damaged: [{Name:disk.img Offset:700 Length:100 Reason:lost}]
}
