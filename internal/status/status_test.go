package status

import (
	"errors"
	"html"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"scardgw/engine"
	"scardgw/internal/printer"
	"scardgw/internal/server"
	"scardgw/internal/testutil/hextest"
	"scardgw/scard"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// hostile is text that would run, or turn the page around, if it were not kept as text.
const hostile = "<img src=x onerror=\"document.body.id='run'\"></dd>\u202e\n"

var (
	empty   = engine.State{ReaderUp: true, Reader: "CHIPDRIVE micro"}
	withATR = engine.State{
		ReaderUp: true, Reader: "CHIPDRIVE micro on /dev/ttyUSB0", CardPresent: true, CardPowered: true,
		ATR: hextest.Bytes("3B 95 13 81 01 80 73 FF 01 00 0B"), Holder: "192.0.2.31",
	}
	down = engine.State{ReaderError: errors.New("opening /dev/ttyUSB1: permission denied")}
)

func fixed(name string, state engine.State) *Reader {
	return NewReader(name, func() engine.State { return state })
}

func configOf(readers ...*Reader) Config {
	metrics := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "up 1\n") })
	return Config{Version: "1.0.0", Metrics: metrics, Readers: readers}
}

func request(method, target string, readers ...*Reader) *httptest.ResponseRecorder {
	recorder := httptest.NewRecorder()
	newHandler(configOf(readers...), false).ServeHTTP(recorder, httptest.NewRequest(method, target, nil))
	return recorder
}

var tag = regexp.MustCompile(`<[^>]*>`)

// pageText is the page as a person reads it, on one line.
func pageText(t *testing.T, readers ...*Reader) string {
	t.Helper()
	page := request(http.MethodGet, "/", readers...)
	require.Equal(t, http.StatusOK, page.Code, page.Body)
	return html.UnescapeString(strings.Join(strings.Fields(tag.ReplaceAllString(page.Body.String(), " ")), " "))
}

func TestRoutes(t *testing.T) {
	readers := []*Reader{fixed("desk", withATR), fixed("Büro 2", empty), fixed("gate", down)}
	for target, want := range map[string]struct {
		code int
		body string
	}{
		"/metrics":                        {200, "up 1\n"},
		"/healthz":                        {200, "ok\n"},
		"/readyz":                         {503, "desk: reader up, card present\nBüro 2: reader up, no card\ngate: reader down, card unknown\n"},
		"/readyz?reader=DESK":             {200, "desk: reader up, card present\n"},
		"/readyz?reader=B%C3%BCro+2":      {200, "Büro 2: reader up, no card\n"},
		"/readyz?reader=gate&reader=desk": {503, "gate: reader down, card unknown\ndesk: reader up, card present\n"},
		"/readyz?reader=":                 {404, "no reader has that name\n"},
		"/readyz?reader=other":            {404, "no reader has that name\n"},
		"/readyz?name=desk":               {400, "the only parameter is reader=NAME\n"},
		"/status.html":                    {404, "404 page not found\n"},
	} {
		got := request(http.MethodGet, target, readers...)
		assert.Equal(t, want.code, got.Code, target)
		assert.Equal(t, want.body, got.Body.String(), target)
	}
	assert.Equal(t, http.StatusOK, request(http.MethodGet, "/readyz", readers[:2]...).Code)
}

func TestEveryRouteIsReadOnlyAndLockedDown(t *testing.T) {
	for target, mediaType := range map[string]string{
		"/": "text/html", "/status.css": "text/css", "/status.js": "text/javascript", "/healthz": "text/plain", "/readyz": "text/plain",
	} {
		assert.Equal(t, http.StatusMethodNotAllowed, request(http.MethodPost, target).Code, target)
		got := request(http.MethodGet, target)
		assert.Equal(t, http.StatusOK, got.Code, target)
		assert.Equal(t, mediaType+"; charset=utf-8", got.Header().Get("Content-Type"))
		assert.Contains(t, got.Header().Get("Content-Security-Policy"), "default-src 'none'")
		assert.Equal(t, "no-store", got.Header().Get("Cache-Control"))
		assert.NotContains(t, got.Body.String(), "://", "nothing comes from outside")
	}
}

func TestPageShowsEachState(t *testing.T) {
	inserted, left, odd := empty, withATR, withATR
	inserted.CardPresent = true
	left.HolderGone, left.Waiting = true, 2
	odd.ATR = []byte{0x12, 0x34}
	for _, c := range []struct {
		state engine.State
		want  []string
	}{
		{down, []string{"1 of 1 down", "Reader down opening /dev/ttyUSB1: permission denied"}},
		{empty, []string{"Ready", "Reader up No card", "Device CHIPDRIVE micro", "Held by nobody", "Errors None.", "Version 1.0.0"}},
		{inserted, []string{"Card present", "Its ATR shows once"}},
		{withATR, []string{"Card powered", "ATR 3B 95 13 81 01 80 73 FF 01 00 0B", "T=1", "IFSC 32", "Held by 192.0.2.31 Commands"}},
		{left, []string{"192.0.2.31 (hung up without CT_CLOSE) Waiting 2"}},
		{odd, []string{"ATR 12 34 Unreadable"}},
	} {
		text := pageText(t, fixed("desk", c.state))
		for _, want := range c.want {
			assert.Contains(t, text, want)
		}
	}
}

func TestPageListsCommandsAndErrors(t *testing.T) {
	reader := fixed("desk", empty)
	at := time.Date(2020, 1, 2, 3, 4, 5, 0, time.UTC)
	for _, o := range []server.Outcome{
		{Op: scard.OpATR, Duration: 80 * time.Millisecond},
		{Op: scard.OpData, Header: [4]byte{0x80, 0x10}, HasHeader: true, SW: 0x9000, Duration: 1500 * time.Microsecond},
		{Op: scard.OpData, Header: [4]byte{0, 0xA4, 0, 0x0C}, HasHeader: true, SW: 0x6A82, Duration: 2500 * time.Millisecond},
		{Op: scard.OpData, NAK: scard.CodeBadLength},
		{Op: scard.OpData, NAK: scard.CodeBadLength},
		{NAK: scard.CodeBadOperation},
		{Op: scard.OpClose},
	} {
		o.Time, o.Client = at, "COM1"
		reader.Record(o)
	}
	text := pageText(t, reader)
	assert.Contains(t, text, "Commands 7 Errors 1 × 0x12 invalid operation or option 2 × 0x16 invalid length or data Last")
	assert.Regexp(t, "Took 2020-01-02 03:04:05 COM1 CT_CLOSE done 0.0 ms .* invalid NAK 0x12 .* CT_DATA NAK 0x16 .* "+
		"CT_DATA 00 A4 00 0C 6A82 .*not found.* 2.5 s .* CT_DATA 80 10 00 00 9000 1.5 ms .* CT_ATR ACK 80 ms", text)
	assert.Equal(t, "03:04:05", viewCommand(server.Outcome{Time: at}, at.Add(time.Hour)).Time, "today needs no date")
}

func hostileReader() *Reader {
	reader := fixed(hostile, engine.State{Reader: hostile, ReaderError: errors.New(hostile), Holder: hostile})
	reader.Record(server.Outcome{Client: hostile})
	return reader
}

func TestTextStaysText(t *testing.T) {
	text := pageText(t, hostileReader())
	assert.Equal(t, 5, strings.Count(text, "<img src=x onerror=\"document.body.id='run'\"></dd>\uFFFD\uFFFD"))
	assert.Equal(t, 1, strings.Count(request(http.MethodGet, "/readyz", hostileReader()).Body.String(), "\n"))
}

func TestHistoryIsBoundedAndCountsAreNot(t *testing.T) {
	reader := fixed("desk", empty)
	var group sync.WaitGroup
	for range 4 {
		group.Go(func() {
			for range 500 {
				reader.Record(server.Outcome{NAK: scard.CodeBusy})
			}
			request(http.MethodGet, "/", reader)
		})
	}
	group.Wait()
	for sw := range uint16(historyLen + 3) {
		reader.Record(server.Outcome{SW: sw})
	}
	tally := reader.snapshot()
	assert.Equal(t, []nakCount{{scard.CodeBusy, 2000}}, tally.errors())
	require.Len(t, tally.history(), historyLen)
	for i, outcome := range tally.history() {
		assert.EqualValues(t, historyLen+2-i, outcome.SW)
	}
}

func TestRecordAllocatesNothing(t *testing.T) {
	reader := fixed("desk", empty)
	assert.Zero(t, testing.AllocsPerRun(100, func() { reader.Record(server.Outcome{Client: "COM1", NAK: scard.CodeBusy}) }))
}

func BenchmarkRecord(b *testing.B) {
	reader := fixed("desk", empty)
	for b.Loop() {
		reader.Record(server.Outcome{Client: "COM1", Op: scard.OpData, SW: 0x9000})
	}
}

func TestThePageShowsThePrintQueue(t *testing.T) {
	reader := fixed("desk", empty)
	assert.NotContains(t, pageText(t, reader), "Printer")
	reader.Printing = func() printer.State {
		return printer.State{Printer: "192.0.2.50:9100", Down: errors.New("no route to host"), QueuedJobs: 2, QueuedBytes: 96, LostJobs: 1}
	}
	text := pageText(t, reader)
	assert.Contains(t, text, "Printer down no route to host")
	assert.Contains(t, text, "Address 192.0.2.50:9100 Queued jobs 2 (96 bytes) Lost jobs 1")
}
