// Command tvm-agent stores files on a Holdfast server, reads them back and audits them.
package main

import (
	"os"

	"github.com/holdfast-pdp/holdfast/internal/agentcli"
)

func main() { os.Exit(agentcli.Main()) }
