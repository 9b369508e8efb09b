package printer

// This file is the part of a turn that follows what the link has delivered.

import (
	"errors"
	"time"

	"scardgw/internal/printer/link"
)

var (
	errStalled = errors.New("it stopped taking data")
	errStopped = errors.New("the gateway is stopping")
)

// followDelivery settles the jobs that have arrived. It fails if the rest never will.
func (t *turn) followDelivery() error {
	c, in := t.conn, t.sender.intake
	t.lookAtPaper()
	if t.delivered < c.written || len(t.inFlight) > 0 {
		n, err := c.link.Undelivered()
		t.noteDelivered(c.written - int64(n))
		if err != nil {
			return err
		}
	}
	switch {
	case !c.isOpen() && !errors.Is(c.ended, errHungUp):
		return c.ended
	case in.ctx.Err() != nil:
		return errStopped
	case t.hasStalledFor(max(minStall, in.cfg.Retry), &t.alarm):
		return errStalled
	}
	if t.delivered < c.written {
		pause := min(max(time.Since(t.lastProgress)/4, minDeliveryCheck), maxDeliveryCheck)
		t.alarm.set(time.Now().Add(pause))
	}
	return nil
}

// lookAtPaper asks a link that can tell, while the gateway may have to answer for the printer.
func (t *turn) lookAtPaper() {
	c := t.conn
	sensor, ok := c.link.(link.PaperSensor)
	if !ok || time.Since(c.paperSeenAt) < paperCheck {
		return
	}
	if len(t.sender.questions) > 0 || c.isOutOfPaper || t.hasStalledFor(paperCheck, &t.alarm) {
		var isOut bool
		t.printer.unlocked(func() { isOut = sensor.IsOutOfPaper() })
		c.isOutOfPaper = isOut
		c.paperSeenAt = time.Now()
	}
}

func (t *turn) noteDelivered(delivered int64) {
	c := t.conn
	if delivered > t.delivered {
		t.lastProgress = time.Now()
		t.isWaiting = false
		c.lastActive = t.lastProgress
		for _, q := range c.asked {
			if q.offset >= t.delivered {
				q.sentAt = t.lastProgress
			}
		}
	}
	t.delivered = delivered
	if delivered < c.written {
		t.beginWaiting()
	}
	t.setUndelivered(int(max(0, c.jobEnd-delivered)))
	for len(t.inFlight) > 0 && t.inFlight[0].end <= delivered {
		job := popFront(&t.inFlight)
		job.settle()
		if !c.IsWire && !c.TakesOneJob {
			c.lastJob = job
			c.lastJobAt = time.Now()
		}
	}
}

func (t *turn) setUndelivered(n int) {
	t.sender.intake.addQueuedBytes(n - t.undelivered)
	t.undelivered = n
}

// beginWaiting starts the clock of a stall, unless it is running.
func (t *turn) beginWaiting() {
	if !t.isWaiting {
		t.isWaiting = true
		t.lastProgress = time.Now()
		t.sender.wake.raise()
	}
}

// hasStalledFor reports whether the printer has taken nothing for a time.
func (t *turn) hasStalledFor(d time.Duration, a *alarm) bool {
	return t.isWaiting && a.hasPassed(d, t.lastProgress)
}

// isStuck reports whether the printer is as good as down.
func (t *turn) isStuck() bool {
	if t.phase == connecting || t.phase == turnedAway {
		return time.Since(t.began) >= reachWithin/2
	}
	return t.isWaiting && time.Since(t.lastProgress) >= longSilence
}
