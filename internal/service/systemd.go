package service

import (
	"fmt"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
)

// Systemd is the manager of a unit of Type=notify. Outside one it does nothing.
type Systemd struct{}

// Ready lets "systemctl start" return.
func (Systemd) Ready() { notify(daemon.SdNotifyReady) }

// Alive feeds the watchdog, if the unit has one.
func (Systemd) Alive() {
	if interval, _ := daemon.SdWatchdogEnabled(false); interval > 0 {
		notify(daemon.SdNotifyWatchdog)
	}
}

// Stuck has systemd act as if its watchdog had fired, even if the unit has none.
func (Systemd) Stuck() { notify("WATCHDOG=trigger") }

// Stopping also asks for the time that a long command-timeout needs.
func (Systemd) Stopping(limit time.Duration) {
	notify(fmt.Sprintf("%s\nEXTEND_TIMEOUT_USEC=%d", daemon.SdNotifyStopping, (limit + exitTime).Microseconds()))
}

// notify drops errors: systemd reports a message that it misses as a time-out.
func notify(state string) { _, _ = daemon.SdNotify(false, state) }
