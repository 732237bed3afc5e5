package client_test

import (
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

var adopt = client.RecoverOptions{Adopt: true}

func TestRecoverBySendingAgain(t *testing.T) {
	f := setUp(t)
	image := random(1, 100*block)
	source := folder(t, map[string][]byte{"image": image})
	f.putPath(source, "d")
	if result := Must(f.Recover(t.Context(), adopt)); result.RolledBack || result.Version != 1 {
		t.Errorf("with no rollback: %+v", result)
	}
	rollBack, other := f.backUp(), f.newAgent(t)
	image[50*block]++
	Check(t, os.WriteFile(source+"/image", image, 0o644))
	other.putPath(source+"/image", "d/image") // this agent never sees versions 2 and 3
	other.put("d/image", image)
	rollBack()

	for _, options := range []client.RecoverOptions{{}, {Source: source, Name: "elsewhere"}} {
		if result, err := f.Recover(t.Context(), options); !errors.Is(err, client.ErrRollback) || len(result.Lost) != 2 || result.Offered.Number != 1 {
			t.Fatalf("%+v: got %+v, %v", options, result, err)
		}
	}
	if result := Must(f.Recover(t.Context(), client.RecoverOptions{Source: source, Name: "d"})); result.Version != 4 || result.Put.BytesSent > 2*block {
		t.Errorf("got %+v and %+v", result, result.Put)
	}
	for _, a := range []*agent{f.agent, other, f.newAgent(t)} {
		a.requireVerdict(client.Intact, full)
		a.requireLog("1 put d", "4 recover ")
		a.requireContent("d/image", 0, image)
	}
	Must(f.Collect(t.Context()))
	f.requireContent("d/image", 1, random(1, 100*block))

	rollBack()
	other.requireVerdict(client.Rollback, full)
	Must(other.Recover(t.Context(), adopt))
	f.requireLog("1 put d", "5 recover ")
}

func TestAdoptAnEmptyServer(t *testing.T) {
	f := setUp(t)
	wipe := f.backUp()
	f.put("file", random(1, 2*block))
	wipe()
	if result := Must(f.Recover(t.Context(), adopt)); result.Version != 2 || result.Offered.Number != 0 {
		t.Errorf("got %+v", result)
	}
	f.requireVerdict(client.Intact, full)
	f.put("file", random(1, 2*block))
	f.requireLog("2 recover ", "3 put file")
}

// As when the folder of a local store is restored from a backup.
func TestRecoverWhenTheKMCIsRolledBackToo(t *testing.T) {
	for _, withLog := range []bool{true, false} {
		t.Run("", func(t *testing.T) {
			f := setUp(t)
			f.put("file", []byte("one"))
			rollBack, database := f.backUp(), Must(os.ReadFile(f.KMCDir()+"/kmc.db"))
			f.put("file", []byte("two"))
			f.put("file", []byte("three"))
			rollBack()
			Check(t, errors.Join(f.KMC.Stop(), os.WriteFile(f.KMCDir()+"/kmc.db", database, 0o600)))
			if _, err := f.Recover(t.Context(), adopt); !errors.Is(err, client.ErrUnreachable) {
				t.Errorf("without the KMC: %v", err)
			}
			Check(t, f.StartKMC(t.Context()))
			want := "4 recover "
			if !withLog { // then nothing links the pin to the server's history
				Check(t, os.Remove(f.dir+"/volumes/acme/default.heads"))
				want = "2 recover "
			}
			Must(f.Recover(t.Context(), adopt))
			f.requireContent("file", 0, []byte("one"))
			f.newAgent(t).requireLog("1 put file", want)
		})
	}
}

func TestRecoverFromAFork(t *testing.T) {
	f := setUp(t)
	f.put("first", nil)
	other, rollBack := f.newAgent(t), f.backUp()
	other.requireVerdict(client.Intact, full) // without a pin it would not write
	f.put("lost", nil)
	rollBack()
	Check(t, f.KMC.Stop())
	for _, name := range []string{"x", "y", "z"} {
		other.put(name, nil)
	}
	Check(t, f.StartKMC(t.Context()))
	Must(f.Recover(t.Context(), adopt))
	f.requireLog("1 put first", "5 recover ")

	other.requireVerdict(client.Rollback, full) // its pin is on the history that was given up
	Must(other.Recover(t.Context(), adopt))
	for _, a := range []*agent{f.agent, other} {
		if names := Must(a.names("")); !slices.Equal(names, []string{"first", "x", "y", "z"}) {
			t.Errorf("got %q", names)
		}
	}
}

func TestRecoverRefusesASourceThatLacksALostFile(t *testing.T) {
	f := setUp(t)
	f.put("d/kept", []byte("kept"))
	rollBack := f.backUp()
	f.put("d/logs/lost.log", []byte("lost"))
	// Neither of these has removed it, although their heads could not tell.
	f.putPath(folder(t, map[string][]byte{"new": nil}), "d")
	Must(f.Remove(t.Context(), "d/kept", "d/new"))
	rollBack()

	whole := folder(t, map[string][]byte{"logs/lost.log": []byte("lost")})
	for name, options := range map[string]client.RecoverOptions{
		"absent":          {Source: folder(t, map[string][]byte{"logs/other.log": nil})},
		"excluded":        {Source: whole, Put: client.PutOptions{Exclude: []string{"*.log"}}},
		"folder excluded": {Source: whole, Put: client.PutOptions{Exclude: []string{"logs/"}}},
	} {
		options.Name = "d"
		_, err := f.Recover(t.Context(), options)
		if !errors.Is(err, client.ErrRollback) || !strings.Contains(err.Error(), `"d/logs/lost.log"`) {
			t.Fatalf("%s: got %v", name, err)
		}
	}
	Must(f.Recover(t.Context(), client.RecoverOptions{Source: whole, Name: "d"}))
	f.requireContent("d/logs/lost.log", 0, []byte("lost"))
}

func TestRecoverNamesTheServersOwnVersionsThatItReplaces(t *testing.T) {
	f := setUp(t)
	f.put("first", nil)
	other := f.newAgent(t)
	other.requireVerdict(client.Intact, full)
	rollBack := f.backUp()
	source := folder(t, map[string][]byte{"a": []byte("a")})
	f.putPath(source, "d")
	rollBack()
	Check(t, f.KMC.Stop())
	other.put("db", []byte("monday"))
	other.put("db", []byte("tuesday"))
	Check(t, f.StartKMC(t.Context()))

	a := other.reopen()
	options := client.RecoverOptions{Source: source, Name: "d"}
	result, err := a.Recover(t.Context(), options)
	if !errors.Is(err, client.ErrRollback) || len(result.Replaced) != 2 || result.Replaced[0].Number != 2 {
		t.Fatalf("got %+v, %v", result, err)
	}
	options.Adopt = true
	Must(a.Recover(t.Context(), options))
	a.requireContent("db", 0, []byte("tuesday"))
}

// The KMC is restored to before the first recovery, and then learns of a version that this gave up the parent of.
func TestASecondRecoveryGivesUpWhatTheFirstDid(t *testing.T) {
	f := setUp(t)
	f.put("one", blocksOf(1))
	rollBack := f.backUp()
	f.put("two", blocksOf(2))
	other := f.newAgent(t)
	restoreKMC := f.backUpKMC()
	Check(t, f.KMC.Stop())
	f.put("three", blocksOf(3))
	Check(t, f.StartKMC(t.Context()))
	rollBack()
	Must(other.reopen().Recover(t.Context(), adopt))

	restoreKMC()
	Must(f.Recover(t.Context(), adopt))
	f.requireLog("1 put one", "4 recover ")
	Must(f.Collect(t.Context()))
	f.requireVerdict(client.Intact, allInFull)
}
