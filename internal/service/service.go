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

// beatInterval is how often a manager hears that the gateway is alive.
const beatInterval = time.Second

// Manager is what started the process, and can start it again.
type Manager interface {
	// Ready says that clients can connect.
	Ready()
	// Alive says that the gateway is not stuck. It is repeated until the stop.
	Alive()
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
	select {
	case err := <-ended:
		return err
	case <-time.After(stopLimit):
		return fmt.Errorf("gave up on an orderly stop after %v, so a card may still be powered", stopLimit)
	}
}

func beat(ctx context.Context, m Manager, log *slog.Logger, isStuck func() bool) {
	m.Ready()
	ticks := time.Tick(beatInterval)
	for wasStuck := false; ctx.Err() == nil; {
		stuck := isStuck()
		switch {
		case !stuck:
			m.Alive()
		case !wasStuck:
			log.Error("a call on a reader has not returned; the gateway needs a restart")
		}
		wasStuck = stuck
		select {
		case <-ticks:
		case <-ctx.Done():
		}
	}
}
