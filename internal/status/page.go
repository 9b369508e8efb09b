package status

import (
	"bytes"
	"embed"
	"fmt"
	"html/template"
	"net/http"
	"strings"
	"time"
	"unicode"

	"scardgw/engine"
	"scardgw/internal/carddata/explain"
	"scardgw/internal/printer"
	"scardgw/internal/server"
	"scardgw/scard"
)

// contentPolicy lets the page load its two files and itself. The data: image is
// the empty icon, which saves a request.
const contentPolicy = "default-src 'none'; style-src 'self'; script-src 'self'; connect-src 'self'; " +
	"img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"

//go:embed page
var files embed.FS

var pageTemplate = template.Must(template.New("status.html").
	Funcs(template.FuncMap{"printable": printable}).ParseFS(files, "page/status.html"))

// asset states the type, since Windows' registry may map .js to plain text.
func asset(name, mediaType string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", mediaType+"; charset=utf-8")
		http.ServeFileFS(w, r, files, "page/"+name)
	})
}

type pageView struct {
	Version, Now, Started string
	Down                  int
	Readers               []readerView
}

type readerView struct {
	engine.State
	Name     string
	Facts    []explain.Fact
	Printing printer.State
	Commands uint64
	Errors   []nakCount
	History  []commandView
}

// tone is the class that colours a result.
type tone string

const (
	good tone = "good"
	warn tone = "warn"
	bad  tone = "bad"
)

type commandView struct {
	Time, Client, Header  string
	Op                    scard.Op
	Result, Meaning, Took string
	Tone                  tone
}

func (s *site) page(w http.ResponseWriter, _ *http.Request) {
	now := time.Now()
	view := pageView{Version: s.Version, Now: now.Format("15:04:05 MST"), Started: s.started.Format("2006-01-02 15:04")}
	for _, reader := range s.Readers {
		r := reader.view(now)
		if !r.ReaderUp {
			view.Down++
		}
		view.Readers = append(view.Readers, r)
	}
	var page bytes.Buffer
	if err := pageTemplate.Execute(&page, view); err != nil {
		reply(w, http.StatusInternalServerError, fmt.Sprintf("drawing the page: %v\n", err))
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	_, _ = page.WriteTo(w) // a client that left needs no answer
}

func (r *Reader) view(now time.Time) readerView {
	tally := r.snapshot()
	view := readerView{State: r.state(), Name: r.name, Commands: tally.commands, Errors: tally.errors()}
	if r.Printing != nil {
		view.Printing = r.Printing()
	}
	if len(view.ATR) > 0 {
		view.Facts = facts(view.ATR)
	}
	for _, outcome := range tally.history() {
		view.History = append(view.History, viewCommand(outcome, now))
	}
	return view
}

func facts(atr []byte) []explain.Fact {
	card, err := explain.ATR(atr)
	if err != nil {
		return []explain.Fact{{Label: "ATR", Value: explain.Hex(atr).String()}, {Label: "Unreadable", Value: err.Error()}}
	}
	return card.Facts()
}

func viewCommand(o server.Outcome, now time.Time) commandView {
	view := commandView{Client: o.Client, Op: o.Op, Took: took(o.Duration), Result: "ACK", Tone: good}
	view.Time = o.Time.Format(time.TimeOnly)
	if o.Time.Format(time.DateOnly) != now.Format(time.DateOnly) {
		view.Time = o.Time.Format(time.DateTime)
	}
	if o.HasHeader {
		view.Header = explain.Hex(o.Header[:]).String()
	}
	sw := explain.Status(o.SW)
	isSuccess, meaning := sw.After(o.Header[:])
	switch {
	case o.NAK != 0:
		view.Result, view.Meaning, view.Tone = "NAK "+o.NAK.String(), o.NAK.Meaning(), bad
	case o.Op == scard.OpClose:
		view.Result = "done" // it has no reply
	case o.Op == scard.OpData && isSuccess:
		view.Result = sw.String()
	case o.Op == scard.OpData:
		view.Result, view.Meaning, view.Tone = sw.String(), meaning, warn
	}
	return view
}

func took(d time.Duration) string {
	switch {
	case d < 10*time.Millisecond:
		return fmt.Sprintf("%.1f ms", d.Seconds()*1000)
	case d < time.Second:
		return fmt.Sprintf("%d ms", d.Milliseconds())
	}
	return fmt.Sprintf("%.1f s", d.Seconds())
}

// printable replaces what escaping lets through: control characters, and marks
// that turn the direction of the text around them.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsGraphic(r) && !unicode.Is(unicode.Join_Control, r) {
			return unicode.ReplacementChar
		}
		return r
	}, text)
}
