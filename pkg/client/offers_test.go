package client

import (
	"testing"

	"github.com/holdfast-pdp/holdfast/internal/digest"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// historyFrom has one version for each letter, whose hash stands for all letters so far.
func historyFrom(letters string) history {
	var h history
	for i := range letters {
		var hash digest.Hash
		copy(hash[:], letters[:i+1])
		h = append(h, page{heads: []*volume.SignedHead{{Head: volume.Head{Version: uint64(i + 1)}, Hash: hash}}})
	}
	return h
}

func TestARecoveryBuildsOnWhatCanStillBeRead(t *testing.T) {
	for name, c := range map[string]struct {
		nodes        []string
		agreed, want string
	}{
		"empty nodes are the majority":       {[]string{"", "", "", "ab", "ab"}, "", "ab"},
		"older nodes are the majority":       {[]string{"a", "a", "a", "abc", "abc"}, "a", "abc"},
		"one node alone has a later version": {[]string{"", "", "", "ab", "abc"}, "", "ab"},
		"one node alone has anything":        {[]string{"", "", "", "", "ab"}, "", ""},
		"two nodes are on another history":   {[]string{"ab", "ab", "ab", "axy", "axy"}, "ab", "ab"},
	} {
		o := offers{need: 2}
		for _, letters := range c.nodes {
			o.histories = append(o.histories, historyFrom(letters))
		}
		got, want := o.extend(historyFrom(c.agreed)), historyFrom(c.want)
		if got.version() != want.version() || !got.has(want.latest()) {
			t.Errorf("when %s, it builds on version %d, and not on %q", name, got.version(), c.want)
		}
	}
}

func TestAHeadAloneIsNoCopyOfItsVersion(t *testing.T) {
	for _, isCollected := range []bool{false, true} {
		o := offers{need: 2, histories: []history{historyFrom("a"), historyFrom("ab")}}
		o.histories[1].latest().Kept.Expired = 1
		o.stillStores = func(int, *volume.SignedHead) bool { return !isCollected }
		if got := o.extend(nil).version(); (got == 0) != isCollected {
			t.Errorf("collected: %v; it builds on version %d", isCollected, got)
		}
	}
}

func TestARecoveryStepsBackOnlyFromWhatCannotBeRead(t *testing.T) {
	for name, c := range map[string]struct {
		nodes, away []string
		want        string
	}{
		"enough nodes have the version": {[]string{"a", "ab", "ab", "ab", "ab"}, nil, "ab"},
		"too few have it":               {[]string{"", "a", "ab", "ab", "ab"}, nil, "a"},
		"a node that is away may":       {[]string{"", "a", "ab", "ab", "ab"}, []string{"node-1"}, "ab"},
		"too few have any version":      {[]string{"", "", "ab", "ab", "ab"}, nil, "ab"},
	} {
		o := offers{need: 4, away: c.away}
		for _, letters := range c.nodes {
			o.histories = append(o.histories, historyFrom(letters))
		}
		if got := o.shorten(historyFrom("ab")); got.version() != historyFrom(c.want).version() {
			t.Errorf("when %s, it builds on version %d, and not on %q", name, got.version(), c.want)
		}
	}
}
