package service

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/windows"
	"golang.org/x/sys/windows/svc"
	"golang.org/x/sys/windows/svc/eventlog"
)

// EventLog is Windows' Application log.
type EventLog struct{ log *eventlog.Log }

var levelField = regexp.MustCompile(`level"?[=:]"?(\w+)`)

// Write takes one record from slog's text or JSON handler.
func (e EventLog) Write(record []byte) (int, error) {
	var level slog.Level
	if match := levelField.FindSubmatch(record); match != nil {
		_ = level.UnmarshalText(match[1]) // else it is information
	}
	e.add(level, strings.TrimSpace(string(record)))
	return len(record), nil
}

// add has nowhere to report a failure.
func (e EventLog) add(level slog.Level, line string) {
	const eventID = 1 // its text is just the line
	switch {
	case level >= slog.LevelError:
		_ = e.log.Error(eventID, line)
	case level >= slog.LevelWarn:
		_ = e.log.Warning(eventID, line)
	default:
		_ = e.log.Info(eventID, line)
	}
}

// Main is the work of a Windows service. It returns when ctx ends or it fails,
// and says whether a failure is worth another try.
type Main func(ctx context.Context, m Manager, events EventLog) (shouldRetry bool, err error)

// Run hands the process to the service manager that started it.
func Run(main Main) error {
	log, err := eventlog.Open(Name)
	if err != nil {
		return err
	}
	defer log.Close()
	err = svc.Run(Name, &windowsManager{main: main, events: EventLog{log}})
	if errors.Is(err, windows.ERROR_FAILED_SERVICE_CONTROLLER_CONNECT) {
		return errors.New("only Windows starts this command; use 'scardgw service install', or 'scardgw serve'")
	}
	return err
}

type windowsManager struct {
	main   Main
	events EventLog

	mu         sync.Mutex
	status     chan<- svc.Status
	isReady    bool
	isStopping bool
}

// Execute is [svc.Handler]. Signals mean nothing to it: Windows also sends them
// to a service when a user signs out.
func (m *windowsManager) Execute(args []string, requests <-chan svc.ChangeRequest, status chan<- svc.Status) (isOwnCode bool, exitCode uint32) {
	m.status = status
	status <- svc.Status{State: svc.StartPending}
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	go func() {
		for r := range requests {
			if r.Cmd == svc.Stop || r.Cmd == svc.Shutdown || r.Cmd == svc.PreShutdown {
				stop()
			}
		}
	}()
	shouldRetry, err := m.main(ctx, m, m.events)
	if err == nil {
		return false, 0
	}
	hasFailedTrial := slices.Contains(args, trialArgument) && !m.wasReady()
	if shouldRetry && ctx.Err() == nil && !hasFailedTrial {
		m.crash(err.Error())
	}
	m.events.add(slog.LevelError, err.Error())
	return true, 1
}

// crash ends the process without a word to Windows, which restarts only such a service.
func (m *windowsManager) crash(cause string) {
	m.events.add(slog.LevelError, cause)
	os.Exit(1)
}

func (m *windowsManager) wasReady() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.isReady
}

func (m *windowsManager) Ready() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.isStopping {
		return
	}
	m.isReady = true
	// At a shutdown, only PreShutdown comes early enough for a command to finish.
	m.status <- svc.Status{State: svc.Running, Accepts: svc.AcceptStop | svc.AcceptShutdown | svc.AcceptPreShutdown}
}

// Alive does nothing, as Windows has no watchdog.
func (m *windowsManager) Alive() {}

func (m *windowsManager) Stuck() {
	m.crash("the gateway is stuck, and ends so that Windows starts it again")
}

func (m *windowsManager) Stopping(limit time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.isStopping = true
	m.status <- svc.Status{State: svc.StopPending, WaitHint: uint32(limit.Milliseconds())}
}
