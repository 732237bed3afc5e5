package store

import (
	"context"
	"errors"
	"testing"

	"github.com/holdfast-pdp/holdfast/internal/volume"
)

func TestAPlacementAndAnUnshardedVersionExcludeEachOther(t *testing.T) {
	placement := Placement{Record: []byte("placed")}
	stored, placed := setUp(t), setUp(t)
	must(0, stored.commit(nil))
	if err := stored.Place(placement); !errors.Is(err, ErrConflict) || must(stored.Latest()) == nil {
		t.Errorf("placing a stored volume gives %v", err)
	}
	must(0, placed.Place(placement))
	if err := placed.commit(nil); !errors.Is(err, ErrConflict) {
		t.Errorf("committing to a placed volume gives %v", err)
	}
}

func TestACollectionDoesNotHoldUpOtherVolumesPlacements(t *testing.T) {
	f, _ := withGarbage(t)
	f.store.MayCollect = func(context.Context, volume.ID) error {
		return f.store.Volume(volume.ID{Tenant: "acme", Volume: "new"}).Place(Placement{Record: []byte("placed")})
	}
	if deleted, err := f.Collect(t.Context()); err != nil || deleted.Blocks == 0 {
		t.Fatalf("deleted %+v: %v", deleted, err)
	}
}
