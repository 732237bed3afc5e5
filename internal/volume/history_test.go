package volume

import (
	"reflect"
	"strings"
	"testing"
	"time"
)

func TestExpire(t *testing.T) {
	// One version an hour. The states begin at versions 1, 3, 4 and 7.
	ops := []Op{OpPut, OpSwap, OpEdit, OpRemove, OpRebuild, OpSwap, OpPut, OpExpire}
	at := func(version uint64) *Head {
		return &Head{Version: version, Time: time.Unix(int64(version)*3600, 0), Change: Change{Op: ops[version-1]}}
	}
	for _, c := range []struct {
		kept Kept
		want uint64
	}{
		{Kept{}, 0},
		{Kept{Retention: Retention{States: 1}}, 6},
		{Kept{Retention: Retention{States: 2}}, 3},
		{Kept{Retention: Retention{States: 4}}, 0},
		{Kept{Retention: Retention{States: 4}, Expired: 5}, 5},
		{Kept{Retention: Retention{Age: time.Second}}, 6},
		{Kept{Retention: Retention{Age: 4 * time.Hour}}, 3},
		{Kept{Retention: Retention{Age: 4*time.Hour + time.Second}}, 2},
		{Kept{Retention: Retention{States: 3, Age: time.Second}}, 2},
		{Kept{Retention: Retention{States: 1, Age: 2 * time.Hour}}, 3},
		{Kept{Retention: Retention{States: 2}, Lost: []Versions{{4, 6}}}, 2}, // a lost state does not count
		{Kept{Retention: Retention{States: 1}, Lost: []Versions{{4, 6}}}, 6},
	} {
		h := at(8)
		h.Kept = c.kept
		h.Expire(at, h.Aged(at, h.Time))
		if h.Kept.Expired != c.want || !h.Kept.within(c.kept) {
			t.Errorf("%+v becomes %+v, want %d expired", c.kept, h.Kept, c.want)
		}
	}
}

func TestAHeadFromAWrongClockShowsNoAge(t *testing.T) {
	const now = 100
	for name, c := range map[string]struct {
		days []int64 // of versions 1 on
		want uint64
	}{
		"all right":               {[]int64{10, 60, 70, 90}, 3},
		"one early":               {[]int64{80, 90, 0, 95}, 0},
		"several early":           {[]int64{60, 0, 1, 2}, 1},
		"early, then old enough":  {[]int64{50, 0, 60, 90}, 3},
		"late":                    {[]int64{80, 9000, 90}, 0},
		"late does not block age": {[]int64{10, 9000, 60, 90}, 3},
	} {
		at := func(version uint64) *Head { return &Head{Time: time.Unix(c.days[version-1]*86400, 0)} }
		h := Head{Version: uint64(len(c.days) + 1), Kept: Kept{Retention: Retention{Age: 30 * 24 * time.Hour}}}
		if got := h.Aged(at, time.Unix(now*86400, 0)); got != c.want {
			t.Errorf("%s: version %d counts as old enough, want %d", name, got, c.want)
		}
	}
}

func TestAnExcuseCannotBeTakenBack(t *testing.T) {
	earlier := Kept{Expired: 2, Lost: []Versions{{5, 7}}}
	for _, later := range []Kept{{Expired: 1, Lost: earlier.Lost}, {Expired: 2}, {Expired: 6}, {Expired: 2, Lost: []Versions{{5, 6}}}} {
		if later.within(earlier) {
			t.Errorf("%+v may follow %+v", later, earlier)
		}
	}
	for run, want := range map[Versions]Kept{
		{9, 9}: {Expired: 2, Lost: []Versions{{5, 7}, {9, 9}}},
		{8, 9}: {Expired: 2, Lost: []Versions{{5, 9}}},
		{4, 9}: {Expired: 2, Lost: []Versions{{4, 9}}},
		{1, 9}: {Expired: 9, Lost: []Versions{}},
	} {
		later := earlier
		if later.Lose(run); !reflect.DeepEqual(later, want) || !later.within(earlier) || later.Has(run.Last) {
			t.Errorf("losing %v gives %+v", run, later)
		}
	}
}

func TestSubjects(t *testing.T) {
	for want, names := range map[string][]string{
		"a/b": {"a/b"}, "a": {"a/b", "a/bc/d"}, "": {"a/b", "ab"}, "x": {"x/" + strings.Repeat("y", 300)},
	} {
		if got := NewChange(OpPut, names...).Subject; got != want {
			t.Errorf("%.20q gives %q", names, got)
		}
	}
}

func TestCompareNames(t *testing.T) {
	names := []string{"a", "a/", "a/b", "a.b", "a\x01", "a0", "\xff"}
	for _, a := range names {
		for _, b := range names {
			if got, want := CompareNames(a, b), strings.Compare(Key(a), Key(b)); (got < 0) != (want < 0) || (got > 0) != (want > 0) {
				t.Errorf("%q and %q: got %d", a, b, got)
			}
		}
	}
}

func TestARecoveryThatChangesNoFilePushesNoStateOut(t *testing.T) {
	// Version 3 is lost, and version 4 recovers from that.
	for recovered, want := range map[uint64]uint64{2: 0, 9: 1} {
		entries := []uint64{1, 2, 3, recovered}
		at := func(version uint64) *Head {
			h := &Head{Version: version}
			h.Catalog.Items = entries[version-1]
			return h
		}
		h := at(4)
		h.Change.Op = OpRecover
		h.Kept = Kept{Retention: Retention{States: 2}, Lost: []Versions{{3, 3}}}
		h.Expire(at, 0)
		if h.Kept.Expired != want {
			t.Errorf("with the catalog %d, the versions through %d expire, want %d", recovered, h.Kept.Expired, want)
		}
	}
}
