package service

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os"
	"time"

	"golang.org/x/sys/windows"
	"golang.org/x/sys/windows/svc"
	"golang.org/x/sys/windows/svc/eventlog"
	"golang.org/x/sys/windows/svc/mgr"
)

const (
	// account has no password and few rights, and Windows' own smart card
	// services run under it too.
	account = `NT AUTHORITY\LocalService`

	// trialArgument marks the start by Install, whose failure is for a person to
	// mend. Windows passes it neither at boot nor at a restart.
	trialArgument = "trial"

	restartDelay = 2 * time.Second
	answerLimit  = 30 * time.Second
)

// Install makes this program, with args, a service that starts with Windows, and
// starts it. It replaces a service that is there. A shutdown waits stopLimit for it.
func Install(ctx context.Context, stopLimit time.Duration, args ...string) error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	m, err := connect()
	if err != nil {
		return err
	}
	defer m.Disconnect() //nolint:errcheck // nothing depends on it
	s, err := register(ctx, m, windows.ComposeCommandLine(append([]string{program}, args...)))
	if err != nil {
		return fmt.Errorf("registering the service: %w", err)
	}
	defer s.Close()
	// Windows repeats the last action. The count of failures is cleared after a day.
	if err := s.SetRecoveryActions([]mgr.RecoveryAction{{Type: mgr.ServiceRestart, Delay: restartDelay}}, 24*60*60); err != nil {
		return fmt.Errorf("asking for a restart after a crash: %w", err)
	}
	if err := setShutdownTimeout(s, stopLimit+exitTime); err != nil {
		return fmt.Errorf("asking for time at a shutdown: %w", err)
	}
	_ = eventlog.Remove(Name) // it fails unless an earlier install left one
	if err := eventlog.InstallAsEventCreate(Name, eventlog.Error|eventlog.Warning|eventlog.Info); err != nil {
		return fmt.Errorf("registering with the event log: %w", err)
	}
	if err := start(ctx, s); err != nil {
		return fmt.Errorf("the service is installed, but did not start: %w\n"+
			"see the source %s in Event Viewer's Application log; %s must be able to read the program and its files, which it cannot in a user's folder", err, Name, account)
	}
	return nil
}

// setShutdownTimeout replaces the 10 s that Windows gives a service by default.
func setShutdownTimeout(s *mgr.Service, limit time.Duration) error {
	// SERVICE_PRESHUTDOWN_INFO is one count of milliseconds.
	info := binary.LittleEndian.AppendUint32(nil, uint32(min(limit.Milliseconds(), math.MaxUint32)))
	return windows.ChangeServiceConfig2(s.Handle, windows.SERVICE_CONFIG_PRESHUTDOWN_INFO, &info[0])
}

func connect() (*mgr.Mgr, error) {
	m, err := mgr.Connect()
	if errors.Is(err, windows.ERROR_ACCESS_DENIED) {
		return nil, errors.New(`this needs a terminal that was opened with "Run as administrator"`)
	}
	return m, err
}

func register(ctx context.Context, m *mgr.Mgr, commandLine string) (*mgr.Service, error) {
	config := mgr.Config{
		ServiceType: windows.SERVICE_WIN32_OWN_PROCESS, StartType: mgr.StartAutomatic, ErrorControl: mgr.ErrorNormal,
		BinaryPathName: commandLine, ServiceStartName: account,
		DisplayName: "S-CARD gateway", Description: "Runs Zebra's S-CARD commands on a smart card reader.",
	}
	s, err := m.OpenService(Name)
	if errors.Is(err, windows.ERROR_SERVICE_DOES_NOT_EXIST) {
		s, err = m.CreateService(Name, Name, config) // UpdateConfig sets the command line
	}
	if err != nil {
		return nil, err
	}
	err = stop(ctx, s)
	if err == nil {
		// With an identity of its own, "NT SERVICE\scardgw", it alone can be given a key.
		config.SidType = windows.SERVICE_SID_TYPE_UNRESTRICTED
		err = s.UpdateConfig(config)
	}
	// Wine has no such identities, and says so after it has changed the rest.
	if err != nil && !errors.Is(err, windows.ERROR_INVALID_LEVEL) {
		_ = s.Close()
		return nil, err
	}
	return s, nil
}

// Uninstall stops the service in order, and removes it.
func Uninstall(ctx context.Context) error {
	m, err := connect()
	if err != nil {
		return err
	}
	defer m.Disconnect() //nolint:errcheck // nothing depends on it
	s, err := m.OpenService(Name)
	if errors.Is(err, windows.ERROR_SERVICE_DOES_NOT_EXIST) {
		return errors.New("the service is not installed")
	}
	if err != nil {
		return err
	}
	defer s.Close()
	if err := stop(ctx, s); err != nil {
		return fmt.Errorf("stopping the service: %w", err)
	}
	// The event source stays, or Event Viewer could not show the old entries.
	return s.Delete()
}

func start(ctx context.Context, s *mgr.Service) error {
	if err := s.Start(trialArgument); err != nil {
		return err
	}
	state, err := awaitEndOf(ctx, s, svc.StartPending)
	if err == nil && state != svc.Running {
		return errors.New("it stopped at once")
	}
	return err
}

func stop(ctx context.Context, s *mgr.Service) error {
	state, err := awaitEndOf(ctx, s, svc.StartPending)
	if err == nil && state == svc.Running {
		_, err = s.Control(svc.Stop)
	}
	if err != nil {
		return err
	}
	if _, err := awaitEndOf(ctx, s, svc.Running); err != nil {
		return err
	}
	_, err = awaitEndOf(ctx, s, svc.StopPending)
	return err
}

// awaitEndOf returns the first state that is not the given one. It allows the time
// that the service asks for, and answerLimit more.
func awaitEndOf(ctx context.Context, s *mgr.Service, state svc.State) (svc.State, error) {
	for began := time.Now(); ; {
		var status windows.SERVICE_STATUS
		err := windows.QueryServiceStatus(s.Handle, &status)
		if err != nil || svc.State(status.CurrentState) != state {
			return svc.State(status.CurrentState), err
		}
		if time.Since(began) > answerLimit+time.Duration(status.WaitHint)*time.Millisecond {
			return state, windows.ERROR_SERVICE_REQUEST_TIMEOUT
		}
		select {
		case <-time.After(100 * time.Millisecond):
		case <-ctx.Done():
			return state, ctx.Err()
		}
	}
}
