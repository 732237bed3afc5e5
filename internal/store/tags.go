package store

import (
	"bytes"

	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

const tagSize = len(bls.Tag{})

// keepTags gives a block that is stored again those tags of its old record that it must not
// replace. A block has one true tag, so an unchecked one is never the better.
func (w *Written) keepTags(old *blockRecord) {
	switch {
	case !w.tagged(): // a small file may equal a block of a large one
		w.tag = old.tag
		w.allTags = old.allTags
	case len(w.allTags) == 0:
		w.allTags = old.allTags
	case len(w.allTags) != len(old.allTags): // the new list's length has been checked
	case w.allTagsChecked:
		w.allTags = fillGaps(w.allTags, old.allTags)
	default:
		w.allTags = fillGaps(old.allTags, w.allTags)
	}
}

// fillGaps returns a list of tags with each zero one taken from another list of that length.
func fillGaps(list, other []byte) []byte {
	list = bytes.Clone(list)
	for at := 0; at+tagSize <= len(list); at += tagSize {
		if bls.Tag(list[at:]) == (bls.Tag{}) {
			copy(list[at:at+tagSize], other[at:])
		}
	}
	return list
}
