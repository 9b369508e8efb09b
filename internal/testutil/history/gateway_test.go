package history

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.bug.st/serial"

	"scardgw/config"
	"scardgw/engine"
	"scardgw/internal/printer"
	"scardgw/internal/printer/link"
	"scardgw/internal/reader"
	"scardgw/internal/serialport/wire"
	"scardgw/internal/server"
	"scardgw/metrics"
)

// Nobody reads the counters, and to make them anew would be much of a history's work.
var counters = metrics.New("test").Reader("test", func() (bool, bool) { return true, true })

// gateway is the product, wired as "scardgw serve" wires it.
type gateway struct {
	servers []*server.Server
	engines []*engine.Engine
	printer *printer.Printer
}

func newGateway(t *testing.T, w *world, toPrinter link.Link, log io.Writer) gateway {
	s, logger := w.plan.settings, slog.New(slog.NewTextHandler(log, nil))
	g := gateway{printer: printer.New(toPrinter)}
	limit := server.NewLimit(server.DefaultMaxConnections)
	pool := reader.Pool{OpenPort: func(device string) (wire.Port, error) { return w.lines[device[0]-'0'].Open() }}
	for number, l := range w.listeners {
		device := config.Reader{Driver: "towitoko", Argument: strconv.Itoa(number), MaxBaud: 9600}
		if s.hardware == twoSlots {
			device = config.Reader{Driver: "gemcore", Argument: "0", Slot: number + 1, MaxBaud: 9600}
		}
		open, err := pool.Prepare(device)
		require.NoError(t, err)
		e := engine.New(engine.Config{
			Open: open, BusyTimeout: s.busy, IdleTimeout: s.idle, ResumeTimeout: cmp.Or(s.resume, -1), RequireATR: s.requireATR, Logger: logger,
		})
		cfg := server.Config{
			Engine: e, Listeners: []net.Listener{l}, TLS: w.tls, Printer: g.printer, PrinterRetry: s.retry,
			ApplName: applName, Limit: limit, Metrics: counters, Logger: logger,
		}
		if number == 0 && w.serialEnd != nil {
			cfg.Serial = frontEnd(w.serialEnd.peer)
		}
		g.engines = append(g.engines, e)
		g.servers = append(g.servers, server.New(cfg))
	}
	return g
}

func frontEnd(end *socket) server.SerialPort {
	return server.SerialPort{
		Device: "serial",
		Mode:   serial.Mode{BaudRate: int(bitsInByte * time.Second / end.byteTime), DataBits: 8},
		Open:   func() (server.SerialDevice, error) { return &serialPort{end: end}, nil },
	}
}

func (g gateway) run(ctx context.Context) error {
	defer g.printer.Close()
	errs := make([]error, len(g.servers))
	var serving sync.WaitGroup
	for i, s := range g.servers {
		serving.Go(func() { errs[i] = s.Serve(ctx) })
	}
	serving.Wait()
	for _, e := range g.engines {
		errs = append(errs, e.Close())
	}
	return errors.Join(errs...)
}

func (g gateway) hasJobs() bool {
	return slices.ContainsFunc(g.servers, func(s *server.Server) bool { return s.PrintState().QueuedJobs > 0 })
}

func (g gateway) lostJobs(reader int) int { return g.servers[reader].PrintState().LostJobs }
