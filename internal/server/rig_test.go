package server

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"scardgw/engine"
	"scardgw/internal/printer"
	"scardgw/internal/printer/link"
	"scardgw/internal/reader/chipdrive"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	simdrive "scardgw/internal/sim/chipdrive"
	"scardgw/metrics"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// Zebra's examples, and the demo card's PIN and a write that needs it.
const (
	atrLine     = "! U1 S-CARD CT_ATR\r\n"
	atrReply    = "\x06\x0D\x3B\xE3\x00\xFF\x91\x81\x71\x26\x44\x00\x54\x54\x54"
	serialLine  = "! U1 S-CARD CT_DATA 10 8010000008\r\n"
	serialReply = "\x06\x08\xC9\x1C\x92\xAA\x66\x19\xA0\x00\x90\x00"
	closeLine   = "! U1 S-CARD CT_CLOSE\r\n"
	verifyLine  = "! U1 S-CARD CT_DATA 18 002000000431323334\r\n"
	updateLine  = "! U1 S-CARD CT_DATA 12 00D6000001AA\r\n"
	okReply     = "\x06\x00\x90\x00"
	deniedReply = "\x06\x00\x69\x82"
	label       = "! 0 200 200 210 1\r\nTEXT 4 0 30 40 Hello\r\nPRINT\r\n"

	// generous bounds what a test expects at once, on a loaded machine.
	generous = 30 * time.Second
)

// record collects values from any goroutine.
type record[T any] struct {
	mu     sync.Mutex
	values []T
}

func (r *record[T]) add(values ...T) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.values = append(r.values, values...)
}

func (r *record[T]) all() []T {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.values)
}

type text struct{ record[byte] }

func (t *text) Write(b []byte) (int, error) { t.add(b...); return len(b), nil }
func (t *text) String() string              { return string(t.all()) }

type openReader struct {
	engine.Slot
	io.Closer
}

func (openReader) String() string { return "simulated" }

// newEngine runs the real driver on a simulated line.
func newEngine(line *sim.Line, cfg engine.Config) *engine.Engine {
	cfg.Open = func(ctx context.Context) (engine.Reader, error) {
		port, err := line.Open()
		if err != nil {
			return nil, err
		}
		reader, err := chipdrive.Open(ctx, port, chipdrive.Options{MaxBaud: 9600})
		if err != nil {
			_ = port.Close()
			return nil, err
		}
		slot, err := reader.Slot(0)
		return openReader{slot, port}, err
	}
	return engine.New(cfg)
}

// setup is what a test changes. The rig listens on loopback unless it has a
// listener or a serial device.
type setup struct {
	Config
	engine      engine.Config
	card        card.Config
	dialPrinter func(context.Context) (net.Conn, error)
	// quiet records nothing, for runs that measure time or memory.
	quiet bool
}

type rig struct {
	t        testing.TB
	addr     string
	line     *sim.Line
	card     card.Config
	engine   *engine.Engine
	registry *metrics.Registry
	log      text
	apdus    record[string]
	outcomes record[Outcome]
	cancel   func()
	wait     func() error
}

func start(t testing.TB, s setup) *rig {
	r := &rig{t: t, registry: metrics.New("test")}
	if !s.quiet {
		s.Logger = slog.New(slog.NewTextHandler(&r.log, &slog.HandlerOptions{Level: slog.LevelDebug}))
		s.Observe = func(o Outcome) { r.outcomes.add(o) }
		s.card.Ran = func(apdu, _ []byte) { r.apdus.add(fmt.Sprintf("%X", apdu)) }
	}
	s.card.ATR, s.engine.Logger = card.ZebraATR(), s.Logger
	r.line = sim.NewLine(simdrive.New(simdrive.Config{}), sim.Options{SkipSilence: true})
	r.card = s.card
	r.swap()
	r.engine = newEngine(r.line, s.engine)
	s.Engine, s.Metrics = r.engine, r.registry.Reader("r", func() (bool, bool) { return true, true })
	if s.Listeners == nil && s.Serial.Device == "" {
		s.Listeners = []net.Listener{listen(t)}
	}
	if s.Listeners != nil {
		r.addr = s.Listeners[0].Addr().String()
	}
	if s.dialPrinter != nil {
		s.Printer = printer.New(link.Network("pipe", s.dialPrinter))
	}
	server := New(s.Config)
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error, 1)
	go func() { served <- server.Serve(ctx) }()
	r.cancel, r.wait = cancel, sync.OnceValue(func() error { return <-served })
	t.Cleanup(func() {
		cancel()
		_ = r.wait()
		if s.Printer != nil {
			s.Printer.Close()
		}
		assert.NoError(t, r.engine.Close())
	})
	return r
}

func listen(t testing.TB) net.Listener {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	return listener
}

// metric returns the value of the first series that matches a pattern.
func (r *rig) metric(pattern string) int {
	r.t.Helper()
	page := httptest.NewRecorder()
	r.registry.Handler().ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/", nil))
	match := regexp.MustCompile(`(?m)^` + pattern + `\S* (\S+)$`).FindSubmatch(page.Body.Bytes())
	require.NotNil(r.t, match, pattern)
	value, err := strconv.ParseFloat(string(match[1]), 64)
	require.NoError(r.t, err)
	return int(value)
}

func (r *rig) refusals(reason metrics.Refusal) int {
	return r.metric(`scard_refusals_total\S*"` + string(reason) + `"`)
}

func (r *rig) eventually(condition func() bool) {
	r.t.Helper()
	require.Eventually(r.t, condition, generous, 2*time.Millisecond)
}

// talker is a client's end of a connection or a serial line.
type talker interface {
	io.ReadWriteCloser
	SetDeadline(time.Time) error
}

type peer struct {
	talker
	t testing.TB
}

func newPeer(t testing.TB, s talker) peer {
	t.Cleanup(func() { _ = s.Close() })
	return peer{s, t}
}

func dial(t testing.TB, addr string) peer {
	conn, err := net.Dial("tcp", addr)
	require.NoError(t, err)
	return newPeer(t, conn)
}

func (r *rig) dial() peer { return dial(r.t, r.addr) }

func (p peer) send(s string) peer {
	p.t.Helper()
	_ = p.SetDeadline(time.Now().Add(generous))
	_, err := io.WriteString(p, s)
	require.NoError(p.t, err)
	return p
}

func (p peer) expect(want string) peer {
	p.t.Helper()
	_ = p.SetDeadline(time.Now().Add(generous))
	got := make([]byte, len(want))
	n, err := io.ReadFull(p, got)
	require.Equal(p.t, want, string(got[:n]), "%v", err)
	return p
}

func (p peer) closeWrite() peer {
	_ = p.talker.(interface{ CloseWrite() error }).CloseWrite() // a reset shows in the read
	return p
}

// rest reads to the end, and returns nil after a clean close.
func (p peer) rest() (string, error) {
	_ = p.SetDeadline(time.Now().Add(generous))
	got, err := io.ReadAll(p)
	return string(got), err
}

func (p peer) expectEnd(want string) {
	p.t.Helper()
	got, err := p.rest()
	require.NoError(p.t, err)
	require.Equal(p.t, want, got)
}

func (p peer) expectReset() {
	p.t.Helper()
	got, err := p.rest()
	require.Error(p.t, err, "the close looks like success")
	require.NotErrorIs(p.t, err, os.ErrDeadlineExceeded)
	require.Empty(p.t, got)
}

// pipes is a listener in memory. It keeps the cuts between writes, takes any
// address for a client, and works on a fake clock.
type pipes struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func newPipes() *pipes { return &pipes{conns: make(chan net.Conn), closed: make(chan struct{})} }

func (p *pipes) Addr() net.Addr { return &net.TCPAddr{} }
func (p *pipes) Close() error   { p.once.Do(func() { close(p.closed) }); return nil }

func (p *pipes) Accept() (net.Conn, error) {
	select {
	case conn := <-p.conns:
		return conn, nil
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

type pipeEnd struct {
	net.Conn
	remote net.Addr
}

func (p pipeEnd) RemoteAddr() net.Addr { return p.remote }

// Write is like a socket's, in that an empty one does not wait for a reader.
func (p pipeEnd) Write(b []byte) (int, error) {
	if len(b) == 0 {
		return 0, nil
	}
	return p.Conn.Write(b)
}

func (p *pipes) dial(t testing.TB, ip string) peer {
	remote, err := net.ResolveTCPAddr("tcp", net.JoinHostPort(ip, "50000"))
	require.NoError(t, err)
	near, far := net.Pipe()
	p.conns <- pipeEnd{far, remote}
	return newPeer(t, near)
}

// serveEach serves one connection at a time, as printers do.
func serveEach(t testing.TB, serve func(net.Conn)) (addr string) {
	listener := listen(t)
	done := make(chan struct{})
	go func() {
		defer close(done)
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			serve(conn)
			_ = conn.Close()
		}
	}()
	t.Cleanup(func() {
		_ = listener.Close()
		<-done
	})
	return listener.Addr().String()
}

// paper keeps what a printer gets. The printer answers ESC h with 04.
type paper struct{ text }

func (p *paper) print(conn net.Conn) {
	buf := make([]byte, 64<<10)
	for {
		n, err := conn.Read(buf)
		p.add(buf[:n]...)
		if bytes.HasSuffix(buf[:n], []byte("\x1bh")) {
			_, _ = conn.Write([]byte{0x04})
		}
		if err != nil {
			return
		}
	}
}

// deadAddress refuses connections. Its port belongs to a connection of this
// test, so that no other listener can turn up on it.
func deadAddress(t testing.TB) string {
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}}
	conn, err := dialer.Dial("tcp", listen(t).Addr().String())
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn.LocalAddr().String()
}
