package client

import (
	"testing"
	"time"
)

func TestLimitOfLapses(t *testing.T) {
	a := new(audit)
	for version := range uint64(20) {
		a.recordLapse(pending{Version: version + 1})
	}
	record := a.known.unanswered("")
	if len(record) != 16 || record[15].Version != 20 || !a.known.hasOpenLapse() {
		t.Fatalf("got %+v", record)
	}
	a.settleLapses()
	a.known.Lapses[0].Settled = time.Now().Add(-31 * 24 * time.Hour)
	if record := a.known.unanswered(""); len(record) != 15 || a.known.hasOpenLapse() {
		t.Errorf("got %+v", record)
	}
}
