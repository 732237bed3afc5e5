package client

import (
	"maps"
	"strings"
	"testing"
)

func TestTheDirectoryKeepsOnlyNamesAndAddresses(t *testing.T) {
	c := &Client{dir: t.TempDir(), options: Options{Warn: func(err error) { t.Error(err) }}}
	padding := strings.Repeat("x", 1<<20)
	c.keepDirectory(map[string]string{"node-1": "127.0.0.1:7401", "node-2": padding + ":7401", padding: "127.0.0.1:7402", "node-3": "no port"})
	if got := c.readDirectory(); !maps.Equal(got, map[string]string{"node-1": "127.0.0.1:7401"}) {
		t.Fatalf("the directory has %.100q", got)
	}
}

func TestTheDirectoryKeepsAHolderThatHasNotJoinedAgain(t *testing.T) {
	c := &Client{dir: t.TempDir(), options: Options{Warn: func(err error) { t.Error(err) }}}
	c.keepDirectory(map[string]string{"moved": "127.0.0.1:7401", "holder": "127.0.0.1:7402", "forgotten": "127.0.0.1:7403"})
	c.keepDirectory(map[string]string{"moved": "127.0.0.1:7404"}, "moved", "holder")
	if got := c.readDirectory(); !maps.Equal(got, map[string]string{"moved": "127.0.0.1:7404", "holder": "127.0.0.1:7402"}) {
		t.Fatalf("the directory has %q", got)
	}
}
