package service

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

type countingManager struct{ ready, alive, stuck, stopping atomic.Int32 }

func (m *countingManager) Ready()                 { m.ready.Add(1) }
func (m *countingManager) Alive()                 { m.alive.Add(1) }
func (m *countingManager) Stuck()                 { m.stuck.Add(1) }
func (m *countingManager) Stopping(time.Duration) { m.stopping.Add(1) }

// beatsIn counts the signs of life in the next d.
func (m *countingManager) beatsIn(d time.Duration) int {
	synctest.Wait()
	m.alive.Store(0)
	time.Sleep(d)
	synctest.Wait()
	return int(m.alive.Load())
}

func TestAStuckGatewayGivesNoSignOfLife(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var m countingManager
		var isStuck atomic.Bool
		var log strings.Builder
		ctx, stop := context.WithCancel(t.Context())
		ended := make(chan error)
		go func() {
			ended <- Supervise(ctx, &m, slog.New(slog.NewTextHandler(&log, nil)), time.Minute, func(ctx context.Context, ready func(func() bool)) error {
				time.Sleep(5 * time.Second)
				ready(isStuck.Load)
				<-ctx.Done()
				return nil
			})
		}()
		assert.Zero(t, m.beatsIn(4*time.Second))
		assert.Zero(t, m.ready.Load(), "it is not listening yet")
		assert.Equal(t, 10, m.beatsIn(10*time.Second))
		isStuck.Store(true)
		assert.Equal(t, graceBeats-1, m.beatsIn(29*time.Second))
		assert.Zero(t, m.stuck.Load())
		assert.Zero(t, m.beatsIn(time.Second))
		assert.EqualValues(t, 1, m.stuck.Load())
		isStuck.Store(false)
		assert.Equal(t, 10, m.beatsIn(10*time.Second))
		stop()
		require.NoError(t, <-ended)
		assert.EqualValues(t, 1, m.ready.Load())
		assert.EqualValues(t, 1, m.stopping.Load())
		assert.Equal(t, 1, strings.Count(log.String(), "needs a restart"))
	})
}

// A beat that takes an hour is to the beats what a sleep of the machine is.
func TestAPauseIsNotBeingStuck(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var m countingManager
		var log strings.Builder
		ctx, stop := context.WithTimeout(t.Context(), 2*time.Hour)
		defer stop()
		asked := 0
		beat(ctx, &m, slog.New(slog.NewTextHandler(&log, nil)), func() bool {
			if asked++; asked == 3 {
				time.Sleep(time.Hour)
			}
			return asked >= 3 && asked < 6 // the call that the pause made overdue
		})
		assert.Zero(t, m.stuck.Load())
		assert.EqualValues(t, asked, m.alive.Load())
		assert.Empty(t, log.String())
	})
}

func TestAStopIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, stop := context.WithTimeout(t.Context(), time.Hour)
		defer stop()
		began := time.Now()
		err := Supervise(ctx, &countingManager{}, slog.New(slog.DiscardHandler), time.Minute, func(context.Context, func(func() bool)) error {
			<-t.Context().Done()
			return nil
		})
		assert.ErrorContains(t, err, "gave up")
		assert.Equal(t, time.Hour+time.Minute, time.Since(began))
	})
}

func TestAFailedStartIsNeverReady(t *testing.T) {
	var m countingManager
	failure := errors.New("the port is in use")
	err := Supervise(t.Context(), &m, slog.New(slog.DiscardHandler), time.Minute, func(context.Context, func(func() bool)) error { return failure })
	assert.ErrorIs(t, err, failure)
	assert.Zero(t, m.ready.Load()+m.stopping.Load())
}
