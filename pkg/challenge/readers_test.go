package challenge

import (
	"bytes"
	"errors"
	"io"
	"testing"
	"testing/iotest"

	"github.com/holdfast-pdp/holdfast/internal/memfile"
	"github.com/holdfast-pdp/holdfast/internal/volume/volumetest"
)

func TestAnAnswerFromAnyLawfulReader(t *testing.T) {
	// The last part is longer than the verifier's buffer, so it is read past that.
	content := memfile.Random(1, 12_000)
	v := volumetest.New(key, "acme", "default").Large("big", 3).SmallOf("last", content)
	c := Challenge{Small: []uint64{0}}
	answer := answerOf(v.Commit(), c)
	for name, wrap := range memfile.Readers {
		if _, err := verifierOf(v).Verify(c, wrap(bytes.NewReader(answer))); err != nil {
			t.Errorf("%s: %v", name, err)
		}
		if _, err := verifierOf(v).Verify(c, wrap(bytes.NewReader(answer[:len(answer)-1]))); !errors.Is(err, ErrFalseAnswer) {
			t.Errorf("%s, cut short: %v", name, err)
		}
		broken := io.MultiReader(bytes.NewReader(answer[:len(answer)-1]), iotest.ErrReader(io.ErrClosedPipe))
		if _, err := verifierOf(v).Verify(c, wrap(broken)); !errors.Is(err, io.ErrClosedPipe) || errors.Is(err, ErrFalseAnswer) {
			t.Errorf("%s, broken: %v", name, err)
		}
	}
}
