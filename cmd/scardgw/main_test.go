package main

import (
	"os"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestOnlyADeliberateCtrlCCutsAStopShort(t *testing.T) {
	all := []os.Signal{os.Interrupt, syscall.SIGTERM, syscall.SIGHUP}
	for _, first := range all {
		for _, second := range all {
			for _, gap := range []time.Duration{5 * time.Millisecond, 2 * time.Second} {
				synctest.Test(t, func(t *testing.T) {
					signals := make(chan os.Signal)
					go func() {
						time.Sleep(time.Hour)
						signals <- first
						time.Sleep(gap)
						signals <- second
					}()
					var stoppedAt time.Time
					awaitForcedExit(signals, func() { stoppedAt = time.Now() }, func() time.Duration { return time.Minute })
					want := time.Minute
					if second == os.Interrupt && gap > time.Second {
						want = gap
					}
					assert.Equal(t, want, time.Since(stoppedAt), "%v, then %v after %v", first, second, gap)
				})
			}
		}
	}
}
