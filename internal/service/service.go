// Package service runs the gateway under a service manager: systemd, or that of
// Windows.
package service

import (
	"context"
	"fmt"
	"log/slog"
	"time"
)

// Name is the service's, on every system.
const Name = "scardgw"

// The limits here count beats, and not time. A machine that sleeps, or a process
// that is paused, misses beats, and so uses none of them up.
const (
	// beatInterval is how often the gateway is asked whether it is stuck.
	beatInterval = time.Second
	// graceBeats lets a call return that is overdue only because of such a pause.
	graceBeats = 5
	// stuckBeats is how long a gateway may be stuck before it is replaced.
	stuckBeats = 30
)

// exitTime is what a manager allows beyond the gateway's own limit on a stop.
const exitTime = 5 * time.Second

// Manager is what started the process, and can start it again.
type Manager interface {
	// Ready says that clients can connect.
	Ready()
	// Alive says that the gateway is not stuck. It is repeated until the stop.
	Alive()
	// Stuck asks for a new process in place of this one.
	Stuck()
	// Stopping says that the process will end within limit.
	Stopping(limit time.Duration)
}

// Gateway serves until ctx ends. It calls ready once clients can connect, with a
// function that says whether only a new process could go on serving them.
type Gateway func(ctx context.Context, ready func(isStuck func() bool)) error

// Supervise runs a gateway, and keeps the manager informed. Once ctx has ended it
// returns within stopLimit, even if the gateway does not; the process must then exit.
func Supervise(ctx context.Context, m Manager, log *slog.Logger, stopLimit time.Duration, run Gateway) error {
	running, cancel := context.WithCancel(ctx)
	ended := make(chan error, 1)
	go func() {
		defer cancel()
		ended <- run(ctx, func(isStuck func() bool) { go beat(running, m, log, isStuck) })
	}()
	<-running.Done()
	if ctx.Err() == nil {
		return <-ended
	}
	log.Info("stopping")
	m.Stopping(stopLimit)
	beats := time.Tick(beatInterval)
	for left := stopLimit; left > 0; left -= beatInterval {
		select {
		case err := <-ended:
			return err
		case <-beats:
		}
	}
	return fmt.Errorf("gave up on an orderly stop after %v, so a card may still be powered", stopLimit)
}

func beat(ctx context.Context, m Manager, log *slog.Logger, isStuck func() bool) {
	m.Ready()
	beats := time.Tick(beatInterval)
	stuckFor := 0 // beats in a row
	for ctx.Err() == nil {
		stuckFor++
		if !isStuck() {
			stuckFor = 0
		}
		switch {
		case stuckFor < graceBeats:
			m.Alive()
		case stuckFor == graceBeats:
			log.Error("a call on a reader has not returned; the gateway needs a restart")
		case stuckFor == stuckBeats:
			m.Stuck()
		}
		select {
		case <-beats:
		case <-ctx.Done():
		}
	}
}
