package history

import (
	"cmp"
	"context"
	"io"
	"log/slog"
	"net"

	"scardgw/engine"
	"scardgw/internal/printer"
	"scardgw/internal/printer/link"
	"scardgw/internal/reader/chipdrive"
	"scardgw/internal/server"
	"scardgw/internal/sim"
	"scardgw/metrics"
)

// Nobody reads the counters, and to make them anew would be much of a history's work.
var counters = metrics.New("test").Reader("test", func() (bool, bool) { return true, true })

// gateway is the product, wired as "scardgw serve" wires it.
type gateway struct {
	*server.Server
	engine  *engine.Engine
	printer *printer.Printer
}

func newGateway(s settings, l net.Listener, line *sim.Line, dial func(context.Context) (net.Conn, error), log io.Writer) gateway {
	logger := slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelInfo}))
	g := gateway{printer: printer.New(link.Network("printer", dial))}
	g.engine = engine.New(engine.Config{
		Open:        func(ctx context.Context) (engine.Reader, error) { return openReader(ctx, line) },
		BusyTimeout: s.busy, IdleTimeout: s.idle, ResumeTimeout: cmp.Or(s.resume, -1), Logger: logger,
	})
	g.Server = server.New(server.Config{
		Engine: g.engine, Listeners: []net.Listener{l}, Printer: g.printer, PrinterRetry: s.retry,
		ApplName: applName, Metrics: counters, Logger: logger,
	})
	return g
}

func (g gateway) run(ctx context.Context) error {
	defer g.printer.Close()
	return cmp.Or(g.Serve(ctx), g.engine.Close())
}

func (g gateway) hasJobs() bool { return g.PrintState().QueuedJobs > 0 }
func (g gateway) lostJobs() int { return g.PrintState().LostJobs }

type reader struct {
	engine.Slot
	io.Closer
}

func (reader) String() string { return "simulated" }

func openReader(ctx context.Context, line *sim.Line) (engine.Reader, error) {
	port, err := line.Open()
	if err != nil {
		return nil, err
	}
	drive, err := chipdrive.Open(ctx, port, chipdrive.Options{MaxBaud: 9600})
	if err != nil {
		_ = port.Close()
		return nil, err
	}
	slot, err := drive.Slot(0)
	return reader{slot, port}, err
}
