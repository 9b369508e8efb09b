// Package metrics holds the gateway's Prometheus collectors, on a registry of
// their own. Every series exists from the start, at zero, and no label takes a
// client's text.
package metrics

import (
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"scardgw/scard"
)

// Refusal is the limit or rule that a client ran into.
type Refusal string

// The values of the reason label.
const (
	RefusedAddress     Refusal = "address"     // not on the allow list
	RefusedTLS         Refusal = "tls"         // the handshake failed
	RefusedHTTP        Refusal = "http"        // it opened like an HTTP request
	RefusedConnections Refusal = "connections" // too many connections
	RefusedLineLength  Refusal = "line_length" // an over-long line
	RefusedSlowClient  Refusal = "slow_client" // it does not read its replies
)

// The values of the result label.
const (
	resultOK  = "ok"
	resultNAK = "nak"
)

// Registry holds the metrics of one process.
type Registry struct {
	registry *prometheus.Registry
}

// New returns a registry with the Go and process collectors, and with version
// as the label of scard_build_info.
func New(version string) *Registry {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	promauto.With(registry).NewGauge(prometheus.GaugeOpts{
		Name: "scard_build_info", Help: "Always 1. The label is the gateway's version.",
		ConstLabels: prometheus.Labels{"version": version},
	}).Set(1)
	return &Registry{registry}
}

// Handler serves the metrics to Prometheus.
func (r *Registry) Handler() http.Handler {
	return promhttp.HandlerFor(r.registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8})
}

// Reader counts for one reader. It is safe for concurrent use.
type Reader struct {
	errors     *prometheus.CounterVec
	operations map[scard.Op]operation
	refusals   *prometheus.CounterVec

	connections, queued, expiry         prometheus.Gauge
	forwarded, dropped, printerFailures prometheus.Counter
	lostJobs, linesAsText               prometheus.Counter
	spooled                             prometheus.Gauge
	spoolFailures                       prometheus.Counter
}

type operation struct {
	ok, nak  prometheus.Counter
	duration prometheus.Observer
}

// Reader adds the series of a reader. Each scrape calls state, which must not
// block. Reader panics if the name is in use or is not valid UTF-8.
func (r *Registry) Reader(name string, state func() (readerUp, cardPresent bool)) *Reader {
	with := promauto.With(prometheus.WrapRegistererWith(prometheus.Labels{"reader": name}, r.registry))
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return with.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	with.NewGaugeFunc(prometheus.GaugeOpts{Name: "scard_reader_up", Help: "1 while the reader answers."},
		func() float64 { up, _ := state(); return number(up) })
	with.NewGaugeFunc(prometheus.GaugeOpts{Name: "scard_card_present", Help: "1 while a card is in the reader."},
		func() float64 { _, present := state(); return number(present) })

	m := &Reader{
		errors:          counter("scard_errors_total", "NAK replies, by error code.", "code"),
		operations:      map[scard.Op]operation{},
		refusals:        counter("scard_refusals_total", "Connections and lines refused by a limit or an access rule.", "reason"),
		connections:     with.NewGauge(prometheus.GaugeOpts{Name: "scard_connections", Help: "Open client connections."}),
		forwarded:       counter("scard_printer_forwarded_bytes_total", "Bytes passed on to the printer.").WithLabelValues(),
		dropped:         counter("scard_dropped_bytes_total", "Bytes for a printer that were dropped because none is configured.").WithLabelValues(),
		printerFailures: counter("scard_printer_failures_total", "Times that the printer could not be reached or dropped the link.").WithLabelValues(),
		expiry: with.NewGauge(prometheus.GaugeOpts{
			Name: "scard_tls_certificate_expiry_timestamp_seconds", Help: "When the TLS certificate or the client CA expires; 0 without TLS.",
		}),
		queued:        with.NewGauge(prometheus.GaugeOpts{Name: "scard_printer_queued_bytes", Help: "Bytes that wait for the printer."}),
		lostJobs:      counter("scard_printer_lost_jobs_total", "Print jobs that may not have reached the printer, and are not tried again.").WithLabelValues(),
		linesAsText:   counter("scard_lines_taken_as_text_total", "S-CARD lines that stood inside print data, and so did not run.").WithLabelValues(),
		spooled:       with.NewGauge(prometheus.GaugeOpts{Name: "scard_printer_spooled_bytes", Help: "Queued bytes that are safe on disk."}),
		spoolFailures: counter("scard_spool_failures_total", "Times that a print job's file could not be written or removed.").WithLabelValues(),
	}
	for _, code := range scard.Codes() {
		m.errors.WithLabelValues(code.String())
	}
	for _, reason := range []Refusal{RefusedAddress, RefusedTLS, RefusedHTTP, RefusedConnections, RefusedLineLength, RefusedSlowClient} {
		m.refusals.WithLabelValues(string(reason))
	}
	commands := counter("scard_commands_total", "S-CARD commands, by operation and result.", "operation", "result")
	durations := with.NewHistogramVec(prometheus.HistogramOpts{
		Name: "scard_command_duration_seconds", Help: "Time from a command's line to its reply, any wait for the card included.",
		Buckets: []float64{.005, .025, .05, .1, .25, .5, 1, 2, 4, 10, 60},
	}, []string{"operation"})
	for _, op := range []scard.Op{0, scard.OpATR, scard.OpData, scard.OpClose} {
		m.operations[op] = operation{
			ok:       commands.WithLabelValues(op.String(), resultOK),
			nak:      commands.WithLabelValues(op.String(), resultNAK),
			duration: durations.WithLabelValues(op.String()),
		}
	}
	return m
}

func number(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

// Command counts a finished command. A non-nil err is its NAK.
func (m *Reader) Command(op scard.Op, took time.Duration, err error) {
	series, ok := m.operations[op]
	if !ok {
		series = m.operations[0]
	}
	series.duration.Observe(took.Seconds())
	if err == nil {
		series.ok.Inc()
		return
	}
	series.nak.Inc()
	m.errors.WithLabelValues(scard.CodeOf(err).String()).Inc()
}

// Refused counts a refusal.
func (m *Reader) Refused(reason Refusal) { m.refusals.WithLabelValues(string(reason)).Inc() }

// Connected counts a new connection.
func (m *Reader) Connected() { m.connections.Inc() }

// Disconnected counts the end of a connection.
func (m *Reader) Disconnected() { m.connections.Dec() }

// Forwarded counts bytes that went to the printer.
func (m *Reader) Forwarded(bytes int) { m.forwarded.Add(float64(bytes)) }

// Dropped counts bytes that had no printer to go to.
func (m *Reader) Dropped(bytes int) { m.dropped.Add(float64(bytes)) }

// PrinterFailed counts a failure of the printer.
func (m *Reader) PrinterFailed() { m.printerFailures.Inc() }

// Queued adds to the bytes that wait for the printer, or takes from them.
func (m *Reader) Queued(bytes int) { m.queued.Add(float64(bytes)) }

// Spooled adds to the queued bytes that are safe on disk, or takes from them.
func (m *Reader) Spooled(bytes int) { m.spooled.Add(float64(bytes)) }

// SpoolFailed counts a failure of the spool's disk.
func (m *Reader) SpoolFailed() { m.spoolFailures.Inc() }

// JobsLost counts print jobs that were given up.
func (m *Reader) JobsLost(jobs int) { m.lostJobs.Add(float64(jobs)) }

// LineTakenAsText counts an S-CARD line that was print data.
func (m *Reader) LineTakenAsText() { m.linesAsText.Inc() }

// CertificateExpires sets when the listeners' TLS files stop working.
func (m *Reader) CertificateExpires(at time.Time) { m.expiry.Set(float64(at.Unix())) }
