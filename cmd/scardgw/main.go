// Command scardgw is a gateway from Zebra's S-CARD commands to a smart card
// reader, and a client for such a gateway.
package main

import (
	"context"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	// repeatWindow is the time in which a second Ctrl-C is taken for a copy of the
	// first, such as a wrapper passes on although the terminal has sent it already.
	repeatWindow = time.Second
	// exitLimit ends a command that cannot finish its stop, as when nobody reads its output.
	exitLimit = 15 * time.Second
)

// extraStopTime is the duration that a gateway needs beyond exitLimit.
var extraStopTime atomic.Int64

func main() {
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signal.Notify(signals, syscall.SIGHUP)
	}
	ctx, stop := context.WithCancel(context.Background())
	go func() {
		awaitForcedExit(signals, stop, func() time.Duration { return exitLimit + time.Duration(extraStopTime.Load()) })
		os.Exit(exitInterrupted)
	}()
	os.Exit(execute(ctx, newRootCommand(), os.Args[1:]))
}

// awaitForcedExit starts an orderly stop at the first signal, and returns when that
// must be cut short, which can leave a card on with its PIN verified: after limit,
// or when a person presses Ctrl-C again. Terminals and scripts repeat the other
// signals without meaning more.
func awaitForcedExit(signals <-chan os.Signal, stop func(), limit func() time.Duration) {
	<-signals
	stop()
	stoppedAt, expired := time.Now(), time.After(limit())
	for {
		select {
		case <-expired:
			return
		case s := <-signals:
			if s == os.Interrupt && time.Since(stoppedAt) >= repeatWindow {
				return
			}
		}
	}
}
