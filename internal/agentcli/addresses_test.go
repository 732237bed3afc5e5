package agentcli

import (
	"testing"

	"github.com/spf13/pflag"
)

func TestTheLastCSSFlagIsPreferred(t *testing.T) {
	var list addressList
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.Var(&list, "css", "")
	if err := flags.Parse([]string{"--css", "a:1", "--css", "b:1,c:1"}); err != nil {
		t.Fatal(err)
	}
	if list != "b:1,c:1,a:1" {
		t.Errorf("got %q", list)
	}
}
