package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func (a *agent) requireLog(want ...string) {
	a.t.Helper()
	var got []string
	for _, v := range Must(a.Log(a.t.Context(), client.LogOptions{})).Versions {
		got = append(got, fmt.Sprint(v.Number, " ", v.Change, " ", v.Name))
	}
	if !slices.Equal(got, want) {
		a.t.Fatalf("the log is %q, want %q", got, want)
	}
}

func (f *fixture) segmentBytes() (total int64) {
	for _, file := range Must(os.ReadDir(f.CSSDir() + "/segments")) {
		total += Must(file.Info()).Size()
	}
	return total
}

func TestRetentionAndCollection(t *testing.T) {
	f := setUp(t)
	keep := random(1, 20*block)
	f.put("keep", keep)
	f.put("d/big", slices.Concat(random(2, 400*block), keep))
	Must(f.Remove(t.Context(), "d"))
	if result := Must(f.Collect(t.Context())); result.Blocks != 0 || result.Version != 3 {
		t.Errorf("with no retention: %+v", result)
	}
	Must(f.SetRetention(t.Context(), client.Retention{Versions: 2}))
	f.requireLog("2 put d/big", "3 rm d", "4 retention ")
	if _, err := f.read("keep", client.GetOptions{Version: 1}); !errors.Is(err, client.ErrNotFound) {
		t.Errorf("an expired version: %v", err)
	}
	Must(f.Collect(t.Context()))
	f.requireContent("d/big", 2, slices.Concat(random(2, 400*block), keep))

	f.put("small", []byte("small"))
	f.requireLog("3 rm d", "4 retention ", "5 put small")
	if result := Must(f.Collect(t.Context())); result.Blocks != 400 || f.segmentBytes() > 30*block {
		t.Errorf("%+v leaves %d bytes", result, f.segmentBytes())
	}
	f.requireContent("keep", 3, keep)
	f.requireVerdict(client.Intact, full)
	if all := Must(f.Log(t.Context(), client.LogOptions{All: true})).Versions; len(all) != 5 || all[1].Kept || !all[2].Kept {
		t.Errorf("the whole log is %+v", all)
	}
}

func TestExpiryByAge(t *testing.T) {
	f := setUp(t)
	f.put("file", []byte("one"))
	f.put("file", []byte("two"))
	Must(f.SetRetention(t.Context(), client.Retention{Age: time.Hour}))
	f.requireContent("file", 1, []byte("one"))
	Must(f.SetRetention(t.Context(), client.Retention{Age: time.Second}))
	time.Sleep(time.Second)
	if result := Must(f.Collect(t.Context())); result.Expired != 1 || result.Blocks != 1 {
		t.Errorf("got %+v", result)
	}
}

// A hook is a stream that runs something when it is first used.
type hook struct {
	once sync.Once
	run  func()
	bytes.Buffer
}

func (h *hook) Read([]byte) (int, error) {
	h.once.Do(h.run)
	return 0, io.EOF
}

func (h *hook) Write(b []byte) (int, error) {
	h.once.Do(h.run)
	return h.Buffer.Write(b)
}

func TestCollectionSparesWhatIsInUse(t *testing.T) {
	f := setUp(t)
	other := f.newAgent(t)
	content := random(1, 2400*block) // more than a pipeline holds
	wipe := func() {
		Must(other.Remove(t.Context(), "old"))
		Must(other.Collect(t.Context()))
	}
	f.put("old", content)
	Must(f.SetRetention(t.Context(), client.Retention{Versions: 1}))

	reader := &hook{run: wipe}
	if _, err := f.GetWriter(t.Context(), "old", reader, client.GetOptions{}); err != nil || !bytes.Equal(reader.Bytes(), content) {
		t.Fatalf("a read of a version that expires meanwhile: %v", err)
	}
	// The blocks are garbage now. This put finds them, and relies on them.
	collect := &hook{run: func() { Must(other.Collect(t.Context())) }}
	result := Must(f.PutReader(t.Context(), io.MultiReader(bytes.NewReader(content), collect), "new", smallBlocks))
	if f.requireContent("new", 0, content); result.BytesSent > 2000*block {
		t.Errorf("the put found nothing: %+v", result)
	}
}

func TestEverythingBesideCollection(t *testing.T) {
	f := setUp(t)
	f.put("shared", random(0, 30*block))
	Must(f.SetRetention(t.Context(), client.Retention{Versions: 1}))
	ctx, stop := context.WithCancel(t.Context())
	var background, writers sync.WaitGroup
	repeat := func(do func(*agent) error) {
		a := f.newAgent(t)
		background.Go(func() {
			for ctx.Err() == nil {
				if err := do(a); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	repeat(func(a *agent) error { _, err := a.Collect(t.Context()); return err })
	repeat(func(a *agent) error { _, err := a.Audit(t.Context(), full); return err })
	repeat(func(a *agent) error { _, err := a.read("shared", client.GetOptions{}); return err })
	for w := range 2 {
		a := f.newAgent(t)
		writers.Go(func() {
			for i := range 15 { // the same few contents, so that garbage is wanted again
				name, content := fmt.Sprint(w), random(byte(i%3), 30*block)
				_, errPut := a.PutReader(t.Context(), bytes.NewReader(content), name, smallBlocks)
				_, errEdit := a.WriteAt(t.Context(), "shared", uint64(i*block+w), bytes.NewReader(content[:block]))
				got, errGet := a.read(name, client.GetOptions{})
				if err := errors.Join(errPut, errEdit, errGet); err != nil || !bytes.Equal(got, content) {
					t.Errorf("writer %d, round %d: %v", w, i, err)
				}
			}
		})
	}
	writers.Wait()
	stop()
	background.Wait()
	f.requireVerdict(client.Intact, full)
}

func TestAVersionThatExpiresBeforeItsChallenge(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 4*block))
	Must(f.SetRetention(t.Context(), client.Retention{Versions: 1}))
	var once sync.Once
	a := f.through(onReply(func(*pb.GetHeadsResponse) {
		once.Do(func() {
			f.put("file", random(2, 5*block))
			Must(f.Collect(t.Context()))
		})
	}), 0)
	if result := a.requireVerdict(client.Intact, full); result.Version != 3 || result.BlocksChecked != 5 {
		t.Errorf("got %+v", result)
	}
}

func TestOnlyASignedHeadExcusesAMissingBlock(t *testing.T) {
	f := setUp(t)
	f.put("file", random(1, 4*block))
	Must(f.Remove(t.Context(), "file"))
	f.editIndex(func(b *bbolt.Bucket) error {
		key, _ := b.Cursor().First()
		return b.Delete(key)
	}, "volumes", acme.Path(), "blocks")
	if _, err := f.read("file", client.GetOptions{Version: 1}); !errors.Is(err, client.ErrDamaged) {
		t.Errorf("a version that is kept: %v", err)
	}
	Must(f.SetRetention(t.Context(), client.Retention{Versions: 1}))
	if _, err := f.read("file", client.GetOptions{Version: 1}); !errors.Is(err, client.ErrNotFound) {
		t.Errorf("a version that has expired: %v", err)
	}
	Must(f.Collect(t.Context()))
}
