package metrics_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/metrics"
	"scardgw/scard"
)

func idle() (readerUp, cardPresent bool) { return false, false }

// scrape returns the value of each of the gateway's own series.
func scrape(registry *metrics.Registry) map[string]string {
	recorder := httptest.NewRecorder()
	registry.Handler().ServeHTTP(recorder, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	series := map[string]string{}
	for line := range strings.Lines(recorder.Body.String()) {
		if i := strings.LastIndex(line, " "); strings.HasPrefix(line, "scard_") {
			series[line[:i]] = strings.TrimSpace(line[i:])
		}
	}
	return series
}

// nonZero leaves out the build and the histogram's buckets.
func nonZero(registry *metrics.Registry) map[string]string {
	series := scrape(registry)
	for name, value := range series {
		if value == "0" || strings.Contains(name, "_bucket{") || strings.HasPrefix(name, "scard_build_info") {
			delete(series, name)
		}
	}
	return series
}

func TestEverySeriesStartsAtZero(t *testing.T) {
	registry := metrics.New("1.2.3")
	registry.Reader("desk", idle)
	series := scrape(registry)
	assert.Equal(t, "1", series[`scard_build_info{version="1.2.3"}`])
	for code := range strings.FieldsSeq("02 03 10 11 12 16 20 21 22 23") {
		assert.Contains(t, series, `scard_errors_total{code="0x`+code+`",reader="desk"}`)
	}
	for reason := range strings.FieldsSeq("address tls http connections line_length slow_client") {
		assert.Contains(t, series, `scard_refusals_total{reader="desk",reason="`+reason+`"}`)
	}
	assert.Empty(t, nonZero(registry))
}

func TestCounts(t *testing.T) {
	registry := metrics.New("")
	desk := registry.Reader("desk", idle)
	registry.Reader("other", idle)
	before := len(scrape(registry))

	desk.Command(scard.OpATR, 250*time.Millisecond, nil)
	desk.Command(scard.OpData, time.Second, fmt.Errorf("wrapped: %w", &scard.Error{Code: scard.CodeBadLength, Cause: errors.New("a client's text")}))
	desk.Command(scard.OpData, time.Second, errors.New("no code"))
	desk.Command(scard.Op(99), 0, &scard.Error{Code: scard.CodeBadOperation})
	desk.Refused(metrics.RefusedHTTP)
	desk.Connected()
	desk.Connected()
	desk.Disconnected()
	desk.Forwarded(100)
	desk.Dropped(7)
	desk.PrinterFailed()

	assert.Equal(t, map[string]string{
		`scard_commands_total{operation="CT_ATR",reader="desk",result="ok"}`:      "1",
		`scard_commands_total{operation="CT_DATA",reader="desk",result="nak"}`:    "2",
		`scard_commands_total{operation="invalid",reader="desk",result="nak"}`:    "1",
		`scard_command_duration_seconds_count{operation="CT_ATR",reader="desk"}`:  "1",
		`scard_command_duration_seconds_sum{operation="CT_ATR",reader="desk"}`:    "0.25",
		`scard_command_duration_seconds_count{operation="CT_DATA",reader="desk"}`: "2",
		`scard_command_duration_seconds_sum{operation="CT_DATA",reader="desk"}`:   "2",
		`scard_command_duration_seconds_count{operation="invalid",reader="desk"}`: "1",
		`scard_errors_total{code="0x12",reader="desk"}`:                           "1",
		`scard_errors_total{code="0x16",reader="desk"}`:                           "1",
		`scard_errors_total{code="0x22",reader="desk"}`:                           "1",
		`scard_refusals_total{reader="desk",reason="http"}`:                       "1",
		`scard_connections{reader="desk"}`:                                        "1",
		`scard_printer_forwarded_bytes_total{reader="desk"}`:                      "100",
		`scard_dropped_bytes_total{reader="desk"}`:                                "7",
		`scard_printer_failures_total{reader="desk"}`:                             "1",
	}, nonZero(registry))
	assert.Len(t, scrape(registry), before, "traffic adds no series")
}

func TestGaugesFollowTheState(t *testing.T) {
	registry := metrics.New("")
	var present bool
	registry.Reader("desk", func() (bool, bool) { return true, present })
	assert.Equal(t, map[string]string{`scard_reader_up{reader="desk"}`: "1"}, nonZero(registry))
	present = true
	assert.Equal(t, "1", scrape(registry)[`scard_card_present{reader="desk"}`])
}

func TestNames(t *testing.T) {
	registry := metrics.New("")
	registry.Reader(`Büro "2"\`, idle)
	require.Contains(t, scrape(registry), `scard_reader_up{reader="Büro \"2\"\\"}`)
	assert.Panics(t, func() { registry.Reader(`Büro "2"\`, idle) })
	assert.Panics(t, func() { registry.Reader("B\xfcro", idle) })
	assert.NotPanics(t, func() { metrics.New("").Reader(`Büro "2"\`, idle) }, "registries share nothing")
}

func TestConcurrentUse(t *testing.T) {
	registry := metrics.New("")
	desk := registry.Reader("desk", idle)
	var group sync.WaitGroup
	for range 4 {
		group.Go(func() {
			for range 250 {
				desk.Command(scard.OpData, 0, &scard.Error{Code: scard.CodeBusy})
			}
			scrape(registry)
		})
	}
	group.Wait()
	assert.Equal(t, "1000", scrape(registry)[`scard_errors_total{code="0x20",reader="desk"}`])
}
