package engine_test

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"scardgw/engine"
	"scardgw/internal/reader/chipdrive"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	simdrive "scardgw/internal/sim/chipdrive"
	"scardgw/internal/testutil/hextest"
	"scardgw/scard"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	zebraATR = "3BE300FF918171264400545454"
	t1ATR    = zebraATR + "4B"
	t0ATR    = "3B021450"
	fastATR  = "3BD218008131FE450102C2" // T=1, up to 115200 bps

	getSerial    = "8010000008"
	serialNumber = "C91C92AA6619A0009000"
	verifyPIN    = "002000000431323334"
	isVerified   = "00200000"
	notVerified  = "63C3"
)

// setup describes a rig. The zero value is a paced line and no card.
type setup struct {
	atr     string
	card    card.Config
	drive   simdrive.Config
	line    sim.Options
	instant bool
	maxBaud int
	engine  engine.Config
	level   slog.Level
}

// rig is an engine on the real driver, with a simulated reader and card.
type rig struct {
	tb     testing.TB
	engine *engine.Engine
	line   *sim.Line
	drive  *simdrive.Reader
	card   *card.Processor
	ran    []string // each APDU that a card ran; guarded by the line
	log    logBuffer
}

type logBuffer struct {
	mu sync.Mutex
	bytes.Buffer
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.Buffer.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.Buffer.String()
}

// openSim opens the first slot of the CHIPDRIVE on line.
func openSim(line *sim.Line, maxBaud int) func(context.Context) (engine.Reader, error) {
	return func(ctx context.Context) (engine.Reader, error) {
		port, err := line.Open()
		if err != nil {
			return nil, err
		}
		device, err := chipdrive.Open(ctx, port, chipdrive.Options{MaxBaud: maxBaud})
		if err != nil {
			_ = port.Close()
			return nil, err
		}
		slot, err := device.Slot(0)
		return simReader{slot, device}, err
	}
}

type simReader struct {
	engine.Slot
	*chipdrive.Reader
}

func newRig(tb testing.TB, s setup) *rig {
	r := &rig{tb: tb, drive: simdrive.New(s.drive)}
	s.line.Paced = !s.instant
	r.line = sim.NewLine(r.drive, s.line)
	if s.atr != "" {
		r.insert(s.atr, s.card)
	}
	s.engine.Open = openSim(r.line, s.maxBaud)
	s.engine.Logger = slog.New(slog.NewTextHandler(&r.log, &slog.HandlerOptions{Level: s.level}))
	r.engine = engine.New(s.engine)
	tb.Cleanup(func() { require.NoError(tb, r.engine.Close()) })
	return r
}

// run runs a test on virtual time, with one client.
func run(t *testing.T, s setup, test func(*testing.T, *rig, client)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, s)
		test(t, r, r.connect("alice"))
	})
}

func (r *rig) insert(atr string, cfg card.Config) {
	cfg.ATR = hextest.Bytes(atr)
	if cfg.Ran == nil {
		cfg.Ran = func(apdu, _ []byte) { r.ran = append(r.ran, fmt.Sprintf("%X", apdu)) }
	}
	r.card = card.New(cfg)
	r.line.Insert(0, r.card)
}

// swap changes the card as fast as a hand can.
func (r *rig) swap(atr string) {
	r.line.Insert(0, nil)
	time.Sleep(210 * time.Millisecond)
	r.insert(atr, card.Config{})
}

// look reads simulator state.
func look[T any](r *rig, read func() T) (value T) {
	r.line.Inspect(func() { value = read() })
	return value
}

func (r *rig) commandsRun() []string { return look(r, func() []string { return r.ran }) }
func (r *rig) baud() int             { return look(r, r.drive.Framing).Baud }

type client struct {
	*engine.Client
	tb testing.TB
}

func (r *rig) connect(name string) client {
	return client{r.engine.Connect(engine.Peer{Name: name, Identity: name}), r.tb}
}

// do returns the reply in hex, or its NAK as "NAK 0x16".
func (c client) do(cmd scard.Command) string {
	payload, err := c.Do(c.tb.Context(), cmd)
	if err != nil {
		return "NAK " + scard.CodeOf(err).String()
	}
	return fmt.Sprintf("%X", payload)
}

func (c client) atr() string { return c.do(scard.Command{Op: scard.OpATR}) }
func (c client) release()    { c.do(scard.Command{Op: scard.OpClose}) }

func (c client) data(apdu string) string {
	return c.do(scard.Command{Op: scard.OpData, APDU: hextest.Bytes(apdu)})
}

// whole follows 61xx, and returns all the data with the last status word.
func (c client) whole(apdu string) string {
	reply := c.data(apdu)
	for n := len(reply); reply[n-4:n-2] == "61"; n = len(reply) {
		more := c.data("00C00000" + reply[n-2:])
		if more[:3] == "NAK" {
			return more
		}
		reply = reply[:n-4] + more
	}
	return reply
}

// later runs f in the background, until it blocks.
func later(f func() string) <-chan string {
	reply := make(chan string, 1)
	go func() { reply <- f() }()
	synctest.Wait()
	return reply
}

func timed(f func() string) (string, time.Duration) {
	start := time.Now()
	return f(), time.Since(start)
}

// pattern is n bytes that count up, in hex.
func pattern(n int) string {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(i)
	}
	return fmt.Sprintf("%X", b)
}
