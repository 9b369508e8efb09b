//go:build interop && linux

package status

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/printer"
	"scardgw/internal/server"
	"scardgw/scard"
)

var screenshots = flag.String("screenshots", "", "keep the screenshots in this folder")

func listen(t *testing.T, address string, readers ...*Reader) (bound string, stop func()) {
	listener, err := net.Listen("tcp", address)
	require.NoError(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- Serve(ctx, listener, configOf(readers...), slog.New(slog.DiscardHandler)) }()
	stop = sync.OnceFunc(func() {
		cancel()
		assert.NoError(t, <-done)
	})
	t.Cleanup(stop)
	return listener.Addr().String(), stop
}

// busyDesk is a reader in the middle of a session.
func busyDesk() *Reader {
	const client, ms = "192.0.2.31:50412", time.Millisecond
	data := func(header [4]byte, sw uint16, took time.Duration) server.Outcome {
		return server.Outcome{Op: scard.OpData, Header: header, HasHeader: true, SW: sw, Duration: took}
	}
	reader := fixed("front-desk", withATR)
	reader.Printing = func() printer.State {
		return printer.State{Printer: "192.0.2.50:6101", QueuedJobs: 2, QueuedBytes: 4810}
	}
	for i, o := range []server.Outcome{
		{Op: scard.OpATR, NAK: scard.CodeNoCard, Duration: 9 * ms},
		{Op: scard.OpATR, Duration: 50 * ms},
		data([4]byte{0, 0xA4, 0, 0x0C}, 0x9000, 28*ms),
		data([4]byte{0, 0x20, 0, 1}, 0x63C2, 41*ms),
		data([4]byte{0, 0x20, 0, 1}, 0x9000, 43*ms),
		{Client: "192.0.2.47:41877", Op: scard.OpATR, NAK: scard.CodeBusy, Duration: 3000 * ms},
		data([4]byte{0, 0xB0, 0, 0}, 0x9000, 364*ms),
	} {
		o.Client, o.Time = cmp.Or(o.Client, client), time.Now().Add(time.Duration(4*i-28)*time.Second)
		reader.Record(o)
	}
	return reader
}

func TestPageInChromium(t *testing.T) {
	b := newBrowser(t)
	show := func(t *testing.T, readers ...*Reader) (address string, stop func()) {
		b.t, b.problems = t, nil
		address, stop = listen(t, "127.0.0.1:0", readers...)
		b.open("http://" + address)
		t.Cleanup(func() { b.open("about:blank") }) // or the page would refresh from a server that has stopped
		return address, stop
	}
	fits := func(t *testing.T, width int) {
		assert.Equal(t, strconv.Itoa(width), b.eval("document.documentElement.scrollWidth"), "no sideways scrolling")
		assert.Equal(t, "[]", b.eval(`[...document.querySelectorAll("section")].filter(s => s.scrollWidth > s.clientWidth).map(s => s.innerText)`))
	}

	t.Run("fits every screen, light and dark", func(t *testing.T) {
		show(t, busyDesk(), fixed("loading-bay", down))
		for scheme, background := range map[string]string{"light": "rgb(243, 245, 248)", "dark": "rgb(16, 20, 26)"} {
			for _, width := range []int{320, 375, 768, 1200} {
				b.screen(width, scheme)
				fits(t, width)
				assert.Equal(t, background, b.eval("getComputedStyle(document.body).backgroundColor"))
				b.screenshot(cmp.Or(*screenshots, t.TempDir()), fmt.Sprintf("status-%s-%d.png", scheme, width))
			}
		}
		assert.Empty(t, b.problems)
	})

	t.Run("keeps text as text", func(t *testing.T) {
		long := strings.Repeat("W", 200)
		reader := fixed(long, engine.State{ReaderUp: true, Reader: long, Holder: long})
		reader.Record(server.Outcome{Client: long, Op: scard.OpData, HasHeader: true, NAK: scard.CodeExchangeFailed})
		show(t, hostileReader(), reader)
		reader.Record(server.Outcome{Client: hostile})
		b.until(`document.body.innerText.split("<img src=x").length == 7`)
		assert.Equal(t, "0", b.eval("document.images.length + document.body.id"))
		for _, width := range []int{320, 768, 1200} {
			b.screen(width, "light")
			fits(t, width)
		}
		assert.Empty(t, b.problems)
	})

	t.Run("refreshes in place and outlives a restart", func(t *testing.T) {
		desk := busyDesk()
		address, stop := show(t, desk)
		b.eval(`getSelection().selectAllChildren(document.querySelector(".card dd"))`)
		desk.Record(server.Outcome{Time: time.Now(), NAK: scard.CodeExchangeFailed})
		b.until(`document.body.innerText.includes("NAK 0x22")`)
		assert.Equal(t, "3B 95 13 81 01 80 73 FF 01 00 0B", b.eval("getSelection().toString()"))

		stop()
		b.until(`document.body.innerText.includes("does not answer")`)
		listen(t, address, fixed("front-desk", down))
		b.until(`!document.body.innerText.includes("does not answer") && document.body.innerText.includes("Reader down")`)
		assert.Equal(t, "1 down · scardgw", b.eval("document.title"))
	})
}
