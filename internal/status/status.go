// Package status serves the metrics listener: Prometheus metrics, health
// checks, and a read-only page for people. It never sees card data.
package status

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"
)

// Config says what the metrics listener shows.
type Config struct {
	Version string
	Metrics http.Handler // serves /metrics
	Readers []*Reader
}

type site struct {
	Config
	started time.Time
}

// newHandler routes the requests. With onLoopback, the page is shown only under
// this machine's own names.
func newHandler(cfg Config, onLoopback bool) http.Handler {
	s := &site{cfg, time.Now()}
	page := http.Handler(http.HandlerFunc(s.page))
	if onLoopback {
		page = localNamesOnly(page)
	}
	mux := http.NewServeMux()
	mux.Handle("GET /{$}", page)
	mux.Handle("GET /status.css", asset("status.css", "text/css"))
	mux.Handle("GET /status.js", asset("status.js", "text/javascript"))
	mux.Handle("GET /metrics", cfg.Metrics)
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { reply(w, http.StatusOK, "ok\n") })
	mux.HandleFunc("GET /readyz", s.ready)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", contentPolicy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		mux.ServeHTTP(w, r)
	})
}

// ready answers 200 if every reader that was asked about is up. An empty slot
// is ready: it is how a reader spends most of its day.
func (s *site) ready(w http.ResponseWriter, r *http.Request) {
	readers := s.Readers
	if r.URL.RawQuery != "" {
		// A mistyped query must not pass for a check of the reader it meant.
		names := r.URL.Query()["reader"]
		if len(names) == 0 {
			reply(w, http.StatusBadRequest, "the only parameter is reader=NAME\n")
			return
		}
		readers = nil
		for _, name := range names {
			i := slices.IndexFunc(s.Readers, func(reader *Reader) bool { return strings.EqualFold(reader.name, name) })
			if i < 0 {
				reply(w, http.StatusNotFound, "no reader has that name\n")
				return
			}
			readers = append(readers, s.Readers[i])
		}
	}
	code, lines := http.StatusOK, &strings.Builder{}
	for _, reader := range readers {
		words := "reader up, card present"
		switch state := reader.state(); {
		case !state.ReaderUp:
			code, words = http.StatusServiceUnavailable, "reader down, card unknown"
		case !state.CardPresent:
			words = "reader up, no card"
		}
		fmt.Fprintf(lines, "%s: %s\n", printable(reader.name), words)
	}
	reply(w, code, lines.String())
}

func reply(w http.ResponseWriter, code int, text string) {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	w.WriteHeader(code)
	_, _ = io.WriteString(w, text) // a client that left needs no answer
}
