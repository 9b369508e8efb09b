// Package server takes clients' bytes from listeners and a serial port, runs
// their S-CARD lines on one engine, and passes the rest on to a printer.
//
// A client's input is read all the time, whatever the card and the printer are
// doing. That is how the gateway knows when a line came, which card was in then,
// and when the client left. Card lines go into the client's own queue, which a
// second goroutine runs in order, and print data goes into the printer's. Reading
// pauses only while one of those is full.
package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"scardgw/engine"
	"scardgw/internal/printer"
	"scardgw/internal/printer/spool"
	"scardgw/metrics"
)

const (
	// writeTimeout is how long a client may leave its buffers full. It is below
	// the default busy time-out, so that a waiting client gets the card.
	writeTimeout = 2 * time.Second
	// printerGrace is how long a printer has, at a stop, for what it was sent.
	printerGrace = 2 * time.Second
	acceptPause  = 100 * time.Millisecond
)

var errStopping = errors.New("the gateway is stopping")

// Config describes the ways to one card slot. Only Engine is required.
type Config struct {
	Engine *engine.Engine
	// Listeners are bound by the caller, and closed by Serve.
	Listeners []net.Listener
	// TLS, if set, applies to every listener.
	TLS *tls.Config
	// Allow lists who may connect. If it is empty, that is loopback, or any
	// address if TLS requires client certificates.
	Allow []netip.Prefix
	// Serial is the serial front end, if it has a device.
	Serial SerialPort
	// Printer takes what is not the gateway's. If it is nil, that is dropped.
	// Servers may share one; the caller closes it after Serve.
	Printer *printer.Printer
	// PrinterRetry is how long a job is kept for a printer that is down.
	PrinterRetry time.Duration
	// Spool, if set, keeps waiting jobs through a restart, under the reader's Name.
	Spool *spool.Spool
	Name  string
	// ApplName answers getvar "appl.name". Empty leaves that to the printer.
	ApplName string
	// Limit caps the connections and the print queues. Nil means DefaultMaxConnections for this server.
	Limit   *Limit
	Metrics *metrics.Reader
	// Observe is told of each command, from any goroutine. It must not block.
	Observe func(Outcome)
	Logger  *slog.Logger
}

// Server serves the clients of one card slot.
type Server struct {
	cfg     Config
	clients sync.WaitGroup
	order   order

	grace         context.Context // ends printerGrace after the stop
	endGrace      context.CancelCauseFunc
	intake        *printer.Intake // nil without a printer
	printerFaults atomic.Uint32   // the fault bits of the printer's last answer to ESC h
}

// New returns a server. It takes no client before Serve.
func New(cfg Config) *Server {
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	cfg.Limit = cmp.Or(cfg.Limit, NewLimit(DefaultMaxConnections))
	if cfg.Metrics == nil {
		cfg.Metrics = metrics.New("").Reader("", func() (bool, bool) { return false, false })
	}
	if cfg.Observe == nil {
		cfg.Observe = func(Outcome) {}
	}
	s := &Server{cfg: cfg, order: order{places: map[netip.Addr][]*place{}}}
	s.grace, s.endGrace = context.WithCancelCause(context.Background())
	if cfg.Printer != nil {
		s.intake = cfg.Printer.NewIntake(s.grace, printer.IntakeConfig{
			Retry: cfg.PrinterRetry, Spool: cfg.Spool, Reader: cfg.Name,
			Memory: &cfg.Limit.printMemory, Metrics: cfg.Metrics, Logger: cfg.Logger,
		})
	}
	return s
}

// Restore queues a job that an earlier run left in the spool. Call it before Serve.
// A server without a printer takes only one that is lost, to count it.
func (s *Server) Restore(job spool.Found) {
	if s.intake != nil {
		s.intake.Restore(job)
		return
	}
	s.cfg.Metrics.JobsLost(1)
	s.cfg.Logger.Error("print job failed", "jobs", 1, "cause", errors.Join(job.Lost, job.File.Remove()))
}

// PrintState describes this server's jobs. Without a printer it is zero.
func (s *Server) PrintState() printer.State {
	if s.intake == nil {
		return printer.State{}
	}
	return s.intake.State()
}

// Serve runs until ctx ends, and then returns nil, or until a listener is closed
// under it. Before it returns, each command in progress gets its reply; queued
// ones do not run. The caller closes the engine afterwards. Call it once.
func (s *Server) Serve(ctx context.Context) error {
	serving, stop := context.WithCancelCause(context.WithoutCancel(ctx))
	defer stop(errStopping)
	defer s.endGrace(errStopping)

	if s.cfg.Serial.Device != "" {
		s.clients.Go(func() { s.serveSerial(serving) })
	}
	failed := make(chan error, len(s.cfg.Listeners))
	for _, listener := range s.cfg.Listeners {
		s.clients.Go(func() { failed <- s.accept(serving, listener) })
	}
	var err error
	select {
	case <-ctx.Done():
	case err = <-failed:
	}
	stop(errStopping)
	if s.intake != nil {
		s.intake.Stop()
	}
	for _, listener := range s.cfg.Listeners {
		_ = listener.Close()
	}
	grace := time.AfterFunc(printerGrace, func() { s.endGrace(errStopping) })
	defer grace.Stop()
	s.clients.Wait()
	if s.intake != nil {
		s.intake.Close()
	}
	return err
}

// accept returns when the listener is closed. Other errors, such as a lack of
// descriptors, pass.
func (s *Server) accept(ctx context.Context, listener net.Listener) error {
	for {
		conn, err := listener.Accept()
		switch {
		case err == nil:
			s.admit(ctx, conn)
		case errors.Is(err, net.ErrClosed) || ctx.Err() != nil:
			return fmt.Errorf("accepting on %s: %w", listener.Addr(), err)
		default:
			s.cfg.Logger.Warn("cannot accept a connection", "cause", err)
			pause(ctx, acceptPause)
		}
	}
}

func (s *Server) admit(ctx context.Context, conn net.Conn) {
	name := conn.RemoteAddr().String()
	switch {
	case !s.allows(remoteIP(conn)):
		s.refuse(name, metrics.RefusedAddress, errors.New("its address is not allowed; see --allow"))
	case !s.cfg.Limit.take():
		s.refuse(name, metrics.RefusedConnections, fmt.Errorf("%d connections are open; see --max-connections", s.cfg.Limit.size()))
	default:
		var place *place
		if s.intake != nil {
			place = s.order.join(conn)
		}
		s.clients.Go(func() { s.serveConn(ctx, conn, place) })
		return
	}
	reset(conn)
}

// refuse counts and logs that a client ran into a limit or a rule.
func (s *Server) refuse(client string, reason metrics.Refusal, cause error) {
	s.cfg.Metrics.Refused(reason)
	s.cfg.Logger.Warn("client refused", "client", client, "reason", string(reason), "cause", cause)
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
