package client_test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func TestListAndRemove(t *testing.T) {
	f := setUp(t)
	if result := f.requireVerdict(client.Intact, full); result.Entries != 0 || result.Version != 0 {
		t.Errorf("before the first put: %+v", result)
	}
	for _, name := range []string{"vm/b", "vm.txt", "./vm//a/", "vm2"} {
		f.put(name, []byte(name))
	}
	for prefix, want := range map[string][]string{"": {"vm/a", "vm/b", "vm.txt", "vm2"}, "vm/": {"vm/a", "vm/b"}, "/vm.": {"vm.txt"}} {
		if got, err := f.names(prefix); !slices.Equal(got, want) {
			t.Errorf("%q: got %q, %v", prefix, got, err)
		}
	}

	_, errList := f.names("w")
	_, errRemove := f.Remove(t.Context(), "vm2", "v")
	_, errGet := f.read("vm/c", client.GetOptions{})
	_, errVersion := f.read("vm2", client.GetOptions{Version: 5})
	_, errEarly := f.read("vm2", client.GetOptions{Version: 3})
	_, errAudit := f.Audit(t.Context(), client.AuditOptions{Names: []string{"vm", "v"}})
	_, errVolume := f.client.Volume("typo").Audit(t.Context(), full)
	for i, err := range []error{errList, errRemove, errGet, errVersion, errEarly, errAudit, errVolume} {
		if !errors.Is(err, client.ErrNotFound) {
			t.Errorf("case %d: got %v", i, err)
		}
	}
	for _, name := range []string{"vm", "vm2/x", "../x", ""} {
		if _, err := f.PutReader(t.Context(), bytes.NewReader(nil), name, smallBlocks); err == nil {
			t.Errorf("a file was stored as %q", name)
		}
	}

	if result := Must(f.Remove(t.Context(), "vm", "vm/a", "vm2", "vm.txt")); result.Removed != 4 || result.Version != 5 {
		t.Errorf("got %+v", result)
	}
	if result := f.requireVerdict(client.Intact, full); result.Entries != 0 {
		t.Errorf("after all is removed: %+v", result)
	}
	f.requireContent("vm/b", 4, []byte("vm/b"))
}

func TestWritersAndAuditorsAtOnce(t *testing.T) {
	f := setUp(t)
	f.put("first", nil)
	const writers, puts = 3, 5
	var running sync.WaitGroup
	for w, a := range [writers]*agent{f.agent, f.reopen(), f.newAgent(t)} {
		running.Go(func() {
			for i := range puts {
				_, errOwn := a.PutReader(t.Context(), bytes.NewReader(random(byte(i), i*block)), fmt.Sprint(w, "/", i), smallBlocks)
				_, errShared := a.PutReader(t.Context(), bytes.NewReader(random(byte(w), 3*block)), "shared", smallBlocks)
				if err := errors.Join(errOwn, errShared); err != nil {
					t.Error(err)
				}
			}
		})
		running.Go(func() {
			for range puts {
				if _, err := a.Audit(t.Context(), full); err != nil {
					t.Error(err)
				}
			}
		})
	}
	running.Wait()
	for i := range writers * puts {
		f.requireContent(fmt.Sprint(i/puts, "/", i%puts), 0, random(byte(i%puts), i%puts*block))
	}
	if result := f.requireVerdict(client.Intact, full); result.Version != 1+2*writers*puts {
		t.Errorf("got %+v", result)
	}
}
