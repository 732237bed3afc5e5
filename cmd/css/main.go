// Command css stores volumes and proves that it holds them.
package main

import (
	"os"

	"github.com/holdfast-pdp/holdfast/internal/csscli"
)

func main() { os.Exit(csscli.Main()) }
