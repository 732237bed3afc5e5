// Command kmc enrols parties, issues keys, and remembers each volume's latest version.
package main

import (
	"os"

	"github.com/holdfast-pdp/holdfast/internal/kmccli"
)

func main() { os.Exit(kmccli.Main()) }
