package pipeline

import (
	"context"
	"errors"
	"slices"
	"testing"
)

func count(n int) func(func(int, int) error) error {
	return func(add func(int, int) error) (err error) {
		for i := 0; i < n && err == nil; i++ {
			err = add(i, 1)
		}
		return err
	}
}

func TestFinishesInOrder(t *testing.T) {
	var got []int
	second := make(chan struct{})
	err := Pipeline[int]{
		MaxBytes: 2, MaxItems: 9,
		Work: func(_ context.Context, items []int) error {
			switch items[0] {
			case 0:
				<-second
			case 2:
				close(second)
			}
			return nil
		},
		Finish: func(items []int) error { got = append(got, items...); return nil },
	}.Run(t.Context(), count(5))
	if err != nil || !slices.Equal(got, []int{0, 1, 2, 3, 4}) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestAnErrorStopsEverything(t *testing.T) {
	cause, last := errors.New("cause"), -1
	err := Pipeline[int]{
		MaxBytes: 1, MaxItems: 1,
		Work: func(_ context.Context, items []int) error {
			if items[0] == 50 {
				return cause
			}
			return nil
		},
		Finish: func(items []int) error { last = items[0]; return nil },
	}.Run(t.Context(), count(1<<40))
	if !errors.Is(err, cause) || last >= 50 {
		t.Errorf("finished item %d, and got %v", last, err)
	}
}
