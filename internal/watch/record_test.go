package watch

import (
	"testing"
	"time"
)

func TestOnlyTheTimeForWhichAWatchRanMakesAVolumeSilent(t *testing.T) {
	const after = time.Hour
	asked := time.Unix(1e9, 0)
	r := record{State: intact, Asked: asked, Waiting: asked.Add(40 * time.Minute)}
	restarted := asked.Add(24 * time.Hour)
	r.discountDowntime(restarted, time.Minute)
	if r.escalate(restarted.Add(18*time.Minute), after) {
		t.Error("the time without a watch counts against the server")
	}
	if !r.escalate(restarted.Add(20*time.Minute), after) {
		t.Error("the wait before the restart is forgotten")
	}
}
