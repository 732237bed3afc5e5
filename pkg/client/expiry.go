package client

import (
	"context"
	"errors"
	"time"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// Expiry can't be undone, so no single clock decides it. A version is old enough only if the
// times in the heads say so by the agent's clock, and the KMC has had it that long by its own.

// maxClockJump is the longest gap between two versions that is believed at once. The KMC may
// have the agent's own clock, and its address does not tell. It is above a nightly backup's.
const maxClockJump = 48 * time.Hour

var (
	errClockJumped = errors.New("by this machine's clock, more than two days have passed since the last version, which may be a wrong date; " +
		"if the date is right, run the command again to let go of the versions that are too old")
	errKMCHasNoClock = errors.New("no version expires by its age until the KMC is upgraded, because it does not tell how old they are")
)

// expire applies the volume's retention.
func (d *draft) expire() error {
	s := d.session
	if d.head.Kept.Retention == (volume.Retention{}) || s.head == nil || s.recovery != nil {
		return nil
	}
	if err := s.reachBack(d.head.Kept.Expired + 1); err != nil {
		return err
	}
	aged, err := d.agedVersion()
	if err != nil {
		return err
	}
	d.head.Expire(d.earlier, aged)
	return nil
}

func (d *draft) earlier(version uint64) *volume.Head { return &d.session.history.at(version).Head }

// agedVersion returns the latest version that both clocks take to be as old as the
// retention's Age, or zero.
func (d *draft) agedVersion() (uint64, error) {
	s := d.session
	if d.head.Kept.Retention.Age == 0 {
		return 0, nil
	}
	aged := d.head.Aged(d.earlier, d.head.Time)
	if d.head.Time.Sub(s.head.Time) > maxClockJump {
		beforeJump := d.head.Aged(d.earlier, s.head.Time)
		d.clockJumped = d.expiredBy(beforeJump) < d.expiredBy(aged)
		aged = beforeJump
	}
	if d.expiredBy(aged) == d.head.Kept.Expired { // which saves most puts a call
		return 0, nil
	}
	var agedAtKMC uint64
	err := s.tryKMC(func(ctx context.Context) error {
		req := &pb.GetHeadRequest{Volume: s.ref, AgeSeconds: uint64(d.head.Kept.Retention.Age / time.Second)}
		resp, err := s.client.kmc.GetHead(ctx, req)
		if err == nil && resp.AgedVersion == nil {
			s.client.options.Warn(errKMCHasNoClock)
		}
		agedAtKMC = resp.GetAgedVersion()
		return err
	}, notConfirmed)
	return min(aged, agedAtKMC), err
}

// expiredBy returns the version through which all would expire, given the latest aged one.
func (d *draft) expiredBy(aged uint64) uint64 {
	trial := d.head
	trial.Expire(d.earlier, aged)
	return trial.Kept.Expired
}
