package server

import (
	"crypto/tls"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/printer"
	"scardgw/internal/printer/link"
	"scardgw/metrics"
)

// guarded returns what a guard lets through of in, cut into pieces of a size.
func guarded(in string, size int) (_ string, err error) {
	var g guard
	var passed []byte
	for piece := range slices.Chunk([]byte(in), size) {
		piece, err = g.check(piece)
		if err != nil {
			break
		}
		passed = append(passed, piece...)
	}
	return string(passed), err
}

func TestTheGuardStopsWhatABrowserSends(t *testing.T) {
	long := strings.Repeat("a", 100_000)
	for opening, want := range map[string]error{
		"POST / HTTP/1.1": errHTTP, "GET /": errHTTP, "OPTIONS * HTTP/1.1": errHTTP, "PRI * HTTP/2.0": errHTTP,
		"CONNECT example.test:443 HTTP/1.1": errHTTP, "M-SEARCH http://example.test/ HTTP/1.0": errHTTP,
		"\r\npost /x http/1.1": errHTTP, "POST /" + long + " HTTP/1.1": errHTTP, "PROPFIND /" + long + " HTTP/1.1": errHTTP,
		"\x16\x03\x01\x02\x00": errTLS, "\x00\x03\x00\x08\x21\x12\xA4\x42": errSTUN, "\x00\x60\x00\x01\x00\x4C\x21\x12\xA4\x42": errSTUN,
	} {
		for _, size := range []int{1, 2, 3, 7, 1 << 20} {
			passed, err := guarded(opening+"\r\n\r\n"+atrLine, size)
			assert.Equal(t, want, err, "%.30q", opening)
			assert.Empty(t, passed, "%.30q", opening)
		}
	}
	for _, method := range []string{"!", "^XZ", long} {
		passed, err := guarded(method+" / HTTP/1.1\r\n"+atrLine, 1)
		assert.Equal(t, errHTTP, err)
		assert.NotContains(t, passed, "\n")
	}
}

func TestTheGuardLetsPrintJobsThrough(t *testing.T) {
	for _, in := range []string{
		atrLine, label, "!", "~HS", "^XA^XZ", "\x1bh", "\x10HS", "\xFF\xFE", "\x00\x00\x00\x00\x00\x00\x00\x00\x00", "\x16x",
		"Total / 5", "GET WELL SOON", "A /B\r\n", "Receipt\r\nGET / HTTP/1.1\r\n", "EG " + strings.Repeat("F", 20_000),
	} {
		for _, size := range []int{1, 5, 1 << 20} {
			passed, err := guarded(in, size)
			assert.NoError(t, err)
			assert.Equal(t, in, passed)
		}
	}
}

func TestARealRequestReachesNeitherCardNorPrinter(t *testing.T) {
	var printed paper
	r := start(t, setup{Config: Config{Printer: printer.New(link.TCP(serveEach(t, printed.print)))}})
	client := http.Client{Transport: &http.Transport{}}
	response, err := client.Post("http://"+r.addr+"/", "text/plain", strings.NewReader("\r\n"+serialLine+label))
	if !assert.Error(t, err) {
		_ = response.Body.Close()
	}
	require.Error(t, tls.Client(r.dial().talker.(net.Conn), &tls.Config{ServerName: "example.test"}).Handshake())

	assert.Equal(t, 2, r.refusals(metrics.RefusedHTTP))
	assert.Empty(t, r.outcomes.all())
	assert.Empty(t, printed.String())
}

func TestASlowRequestRunsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		listener := newPipes()
		r := start(t, setup{Config: Config{Listeners: []net.Listener{listener}}})
		client := listener.dial(t, "127.0.0.1")
		for _, piece := range []string{"RE", "PORT ", "/x", " HT"} {
			client.send(piece)
			time.Sleep(time.Minute)
		}
		client.send("TP/1.1\r\n\r\n" + serialLine).expectEnd("")
		assert.Empty(t, r.outcomes.all())
	})
}
