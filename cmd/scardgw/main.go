// Command scardgw is a gateway from Zebra's S-CARD commands to a smart card
// reader, and a client for such a gateway.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"
	"time"
)

// repeatWindow is the time in which a second Ctrl-C is taken for a copy of the
// first, such as a wrapper passes on although the terminal has sent it already.
const repeatWindow = time.Second

func main() {
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signal.Notify(signals, syscall.SIGHUP)
	}
	ctx, stop := context.WithCancel(context.Background())
	go watchSignals(signals, stop, func() { os.Exit(exitInterrupted) })
	os.Exit(execute(ctx, newRootCommand(), os.Args[1:]))
}

// watchSignals starts an orderly stop at the first signal. Only a person who
// presses Ctrl-C again cuts that short, which can leave a card on with its PIN
// verified. Terminals and scripts repeat the other signals without meaning more,
// and each command has its own limit on the time that a stop may take.
func watchSignals(signals <-chan os.Signal, stop, exitNow func()) {
	<-signals
	stop()
	stoppedAt := time.Now()
	for s := range signals {
		if s == os.Interrupt && time.Since(stoppedAt) >= repeatWindow {
			exitNow()
		}
	}
}
