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
					var hasStopped, hasExited bool
					signals := make(chan os.Signal)
					go watchSignals(signals, func() { hasStopped = true }, func() { hasExited = true })
					time.Sleep(time.Hour)
					signals <- first
					time.Sleep(gap)
					signals <- second
					close(signals)
					synctest.Wait()
					assert.True(t, hasStopped)
					assert.Equal(t, second == os.Interrupt && gap > time.Second, hasExited, "%v, then %v after %v", first, second, gap)
				})
			}
		}
	}
}
