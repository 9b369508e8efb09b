package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os/signal"
	"sync"
	"syscall"

	"scardgw/config"
	"scardgw/engine"
	"scardgw/internal/oserr"
	"scardgw/internal/pemfile"
	"scardgw/internal/printer"
	"scardgw/internal/printer/spool"
	"scardgw/internal/reader"
	"scardgw/internal/server"
	"scardgw/internal/status"
	"scardgw/metrics"
)

// readerPlan is a reader whose settings have passed every check.
type readerPlan struct {
	config.Reader
	open reader.Open
	tls  *pemfile.Server // nil without TLS
}

// planReaders makes the checks that need a driver or a file. It opens no device.
func planReaders(cfg config.Config) ([]readerPlan, error) {
	var pool reader.Pool
	var plans []readerPlan
	for _, r := range cfg.Readers {
		plan := readerPlan{Reader: r}
		var err error
		plan.open, err = pool.Prepare(r)
		if err == nil && r.TLS.CertFile != "" {
			plan.tls, err = pemfile.LoadServer(r.TLS.CertFile, r.TLS.KeyFile, r.TLS.ClientCAFile)
		}
		if err := cmp.Or(err, flows[r.Printer.Flow].Check()); err != nil {
			return nil, fmt.Errorf("the settings of reader %q: %w", r.Name, err)
		}
		plans = append(plans, plan)
	}
	return plans, nil
}

// gateway is the parts of a running process.
type gateway struct {
	cfg      config.Config
	log      *slog.Logger
	registry *metrics.Registry
	limit    *server.Limit

	listeners map[string][]net.Listener // by reader name
	discovery *net.UDPConn              // nil if it is off
	printers  map[config.Printer]*printer.Printer
	spool     *spool.Spool     // nil if it is off
	servers   []*server.Server // in the order of cfg.Readers
	engines   []*engine.Engine
	pages     []*status.Reader
}

// runGateway serves until ctx ends or a listener fails. It calls ready once
// clients can connect.
func runGateway(ctx context.Context, cfg config.Config, plans []readerPlan, log *slog.Logger, ready func(isStuck func() bool)) error {
	// A closed log pipe must not kill the gateway in the middle of a command.
	signal.Ignore(syscall.SIGPIPE)
	limitMemory(cfg)
	g := &gateway{
		cfg: cfg, log: log,
		registry:  metrics.New(buildVersion()),
		limit:     server.NewLimit(cfg.MaxConnections),
		listeners: map[string][]net.Listener{},
		printers:  map[config.Printer]*printer.Printer{},
	}
	defer g.close()

	// Every address is bound before any reader is touched.
	metricsListener, err := g.bind()
	if err != nil {
		return err
	}
	spooled, err := g.openSpool()
	if err != nil {
		return err
	}
	if cfg.LogCardData {
		log.Warn("--log-card-data is on: traces hold card data")
	}
	var tasks []task
	for _, plan := range plans {
		tasks = append(tasks, g.addReader(plan)...)
	}
	for _, job := range spooled {
		g.restore(job)
	}
	if metricsListener != nil {
		log.Info("serving metrics and the status page", "url", "http://"+metricsListener.Addr().String()+"/")
		page := status.Config{Version: buildVersion(), Metrics: g.registry.Handler(), Readers: g.pages}
		tasks = append(tasks, func(ctx context.Context) error { return status.Serve(ctx, metricsListener, page, log) })
	}
	if g.discovery != nil {
		tasks = append(tasks, g.serveDiscovery)
	}
	ready(g.isStuck)
	return runTogether(ctx, tasks)
}

func (g *gateway) bind() (metricsListener net.Listener, err error) {
	for _, r := range g.cfg.Readers {
		for _, addr := range r.Listen {
			l, err := bindAddress("listen", addr)
			if err != nil {
				return nil, err
			}
			g.listeners[r.Name] = append(g.listeners[r.Name], l)
		}
	}
	g.discovery, err = bindDiscovery(g.cfg.DiscoveryListen)
	if err != nil {
		return nil, err
	}
	if g.cfg.MetricsListen == "" {
		return nil, nil
	}
	return bindAddress("metrics-listen", g.cfg.MetricsListen)
}

func bindAddress(flag string, addr config.Address) (net.Listener, error) {
	l, err := net.Listen("tcp", string(addr))
	if oserr.Is(err, syscall.EADDRINUSE) {
		// 9100 is also the default of Prometheus's node exporter.
		return nil, fmt.Errorf("%s is in use by another program; stop that, or choose another address with --%s", addr, flag)
	}
	if err != nil {
		return nil, fmt.Errorf("--%s: %w", flag, err)
	}
	return l, nil
}

// addReader starts a reader's engine, and returns what else must run for it.
func (g *gateway) addReader(plan readerPlan) []task {
	log := g.log.With("reader", plan.Name)
	if plan.Defaulted {
		log.Warn("no reader is configured, so this gateway serves a SIMULATED card; name a real one with --reader")
	}
	e := engine.New(engine.Config{
		Open: plan.open.WithLog(log), Logger: log, LogCardData: g.cfg.LogCardData,
		BusyTimeout: plan.BusyTimeout, IdleTimeout: plan.IdleTimeout, CommandTimeout: plan.CommandTimeout,
		ResumeTimeout: cmp.Or(plan.ResumeTimeout, -1), // to the engine, zero is the default
		RequireATR:    plan.RequireATR,
	})
	page := status.NewReader(plan.Name, e.State)
	g.engines = append(g.engines, e)
	g.pages = append(g.pages, page)
	for _, l := range g.listeners[plan.Name] {
		log.Info("listening for S-CARD lines", "addr", l.Addr().String(), "tls", plan.tls != nil)
	}
	counters := g.registry.Reader(plan.Name, func() (bool, bool) {
		state := e.State()
		return state.ReaderUp, state.CardPresent
	})
	if g.cfg.SpoolDir != "" && g.spool == nil {
		counters.SpoolFailed()
	}
	s := server.New(server.Config{
		Engine: e, Listeners: g.listeners[plan.Name], TLS: plan.tls.Config(log), Allow: plan.Allow,
		Serial:  server.SerialPort{Device: plan.Serial.Device, Mode: plan.Serial.Mode},
		Printer: g.printer(plan.Printer), PrinterRetry: plan.PrinterRetry, ApplName: plan.ApplName,
		Limit: g.limit, Observe: page.Record, Logger: log,
		Spool: g.spool, Name: plan.Name, Metrics: counters,
	})
	g.servers = append(g.servers, s)
	page.Printing = s.PrintState
	if plan.tls == nil {
		return []task{s.Serve}
	}
	counters.CertificateExpires(plan.tls.Expiry().At)
	return []task{s.Serve, func(ctx context.Context) error {
		plan.tls.Watch(ctx, log, counters.CertificateExpires)
		return nil
	}}
}

// close runs when no command is in progress, so no slot keeps another from
// powering its card off.
func (g *gateway) close() {
	var closing sync.WaitGroup
	for _, listeners := range g.listeners {
		for _, l := range listeners {
			_ = l.Close() // open only after a failed start
		}
	}
	if g.discovery != nil {
		_ = g.discovery.Close()
	}
	for _, e := range g.engines {
		closing.Go(func() {
			if err := e.Close(); err != nil {
				g.log.Warn("closing a reader failed", "cause", err)
			}
		})
	}
	for _, p := range g.printers {
		closing.Go(p.Close)
	}
	closing.Wait()
	if g.spool != nil {
		g.spool.Close()
	}
	if len(g.engines) > 0 {
		g.log.Info("stopped")
	}
}

// task is a part of the gateway that runs until ctx ends.
type task func(ctx context.Context) error

// runTogether runs the tasks until ctx ends, or until one of them does.
func runTogether(ctx context.Context, tasks []task) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	errs := make([]error, len(tasks))
	var running sync.WaitGroup
	for i, run := range tasks {
		running.Go(func() {
			defer cancel()
			errs[i] = run(ctx)
		})
	}
	running.Wait()
	return errors.Join(errs...)
}
