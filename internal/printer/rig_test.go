package printer

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"go.uber.org/goleak"

	"scardgw/internal/printer/link"
	"scardgw/internal/stream"
	"scardgw/metrics"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	retry  = 10 * time.Minute
	moment = 150 * time.Millisecond

	status     = "\x1bh"
	getvar     = "! U1 getvar \"a\"\r\n"
	getName    = "! U1 getvar \"appl.name\"\r\n"
	hostStatus = "~HS"
	hostAnswer = "\x02a\x03\r\n\x02b\x03\r\n\x02c\x03\r\n"
	tillStatus = "\x10\x04\x01"
	swipe      = "! U1 MCR 80 T1 T2 T3\r\n"
	setting    = `{}{"tone":"40"}`
)

var (
	errRefused = errors.New("refused")
	errReset   = errors.New("reset")

	network = link.Traits{}
	wire    = link.Traits{IsWire: true}
	oneWay  = link.Traits{IsWire: true, IsOneWay: true}
	spooler = link.Traits{IsOneWay: true, TakesOneJob: true}
)

func label(text string) string { return "^XA^FD" + text + "^FS^XZ" }

// fakeConn is one connection to a printer that does as the test says.
type fakeConn struct {
	traits  link.Traits
	replies chan string
	failed  chan error
	closed  chan struct{}

	mu          sync.Mutex
	got         string
	perCall     int  // bytes taken by a slow write; zero is fast, and negative is stuck
	holds       bool // what is written stays undelivered
	undelivered int
	keepsOpen   bool // it does not hang up after End
	hasEnded    bool
	hasNoPaper  bool
}

func (c *fakeConn) set(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change()
}

func (c *fakeConn) say(reply string) {
	c.replies <- reply
	synctest.Wait()
}

func (c *fakeConn) Traits() link.Traits { return c.traits }

func (c *fakeConn) Read(b []byte) (int, error) {
	select {
	case reply := <-c.replies:
		return copy(b, reply), nil
	case err := <-c.failed:
		return 0, err
	case <-c.closed:
		return 0, net.ErrClosed
	}
}

func (c *fakeConn) Write(b []byte) (n int, _ error) {
	c.set(func() {
		n = max(0, min(len(b), cmp.Or(c.perCall, len(b))))
		c.got += string(b[:n])
		if c.holds {
			c.undelivered += n
		}
	})
	if n < len(b) {
		time.Sleep(link.WriteSlice)
	}
	return n, nil
}

func (c *fakeConn) End() error {
	c.set(func() {
		c.hasEnded = true
		if !c.keepsOpen {
			c.failed <- io.EOF
		}
	})
	return nil
}

func (c *fakeConn) Undelivered() (n int, _ error) { c.set(func() { n = c.undelivered }); return n, nil }
func (c *fakeConn) IsOutOfPaper() (is bool)       { c.set(func() { is = c.hasNoPaper }); return is }
func (c *fakeConn) Close()                        { close(c.closed) }

func (c *fakeConn) isClosed() bool {
	synctest.Wait()
	select {
	case <-c.closed:
		return true
	default:
		return false
	}
}

func stuck(c *fakeConn)     { c.perCall = -1 }
func holding(c *fakeConn)   { c.holds = true }
func keepsOpen(c *fakeConn) { c.keepsOpen = true }

// rig is a fake link, its printer and one intake.
type rig struct {
	*Intake
	traits link.Traits
	stop   context.CancelFunc

	mu      sync.Mutex
	down    error
	conns   []*fakeConn
	prepare func(*fakeConn)
	users   []*user
}

func newRig(t *testing.T, traits link.Traits, cfg IntakeConfig) *rig {
	r := &rig{traits: traits}
	p := New(r)
	ctx, stop := context.WithCancel(context.Background())
	cfg.Memory = &Memory{}
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	cfg.Metrics = metrics.New("").Reader("", func() (bool, bool) { return true, true })
	r.stop, r.Intake = stop, p.NewIntake(ctx, cfg)
	t.Cleanup(func() {
		stop()
		for _, u := range r.users {
			u.Close(NoWait)
		}
		r.Close()
		p.Close()
		assert.Zero(t, cfg.Memory.used.Load(), "memory that is still counted")
		assert.Zero(t, r.State().QueuedBytes)
		assert.Zero(t, r.State().QueuedJobs)
	})
	return r
}

// run runs a test on virtual time.
func run(t *testing.T, traits link.Traits, retry time.Duration, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) { test(t, newRig(t, traits, IntakeConfig{Retry: retry})) })
}

// onBoth runs a test over a network and over a wire.
func onBoth(t *testing.T, test func(*testing.T, *rig)) {
	t.Run("network", func(t *testing.T) { run(t, network, retry, test) })
	t.Run("wire", func(t *testing.T) { run(t, wire, retry, test) })
}

func (r *rig) String() string { return "fake" }

func (r *rig) Open(context.Context) (link.Conn, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.down != nil {
		return nil, r.down
	}
	c := &fakeConn{traits: r.traits, replies: make(chan string), failed: make(chan error, 2), closed: make(chan struct{})}
	if r.prepare != nil {
		r.prepare(c)
	}
	r.conns = append(r.conns, c)
	return c, nil
}

func (r *rig) set(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
}

func (r *rig) switchOn() {
	r.set(func() { r.down = nil })
	time.Sleep(retryPause + 2*moment)
}

// conn returns the latest connection, once the gateway is at rest.
func (r *rig) conn() (c *fakeConn) {
	synctest.Wait()
	r.set(func() { c = r.conns[len(r.conns)-1] })
	return c
}

// printed returns what each connection got, once the gateway is at rest.
func (r *rig) printed() (got []string) {
	synctest.Wait()
	r.set(func() {
		for _, c := range r.conns {
			c.set(func() { got = append(got, c.got) })
		}
	})
	return got
}

func (r *rig) paper() string { return strings.Join(r.printed(), "") }

// user is a client. The gateway answers its ESC h with the printer's condition.
type user struct {
	*Sender
	scanner *stream.Scanner

	mu      sync.Mutex
	replies string
	losses  int
}

func (r *rig) user() *user {
	u := &user{}
	u.Sender = r.NewSender("user", u)
	u.scanner = stream.NewScanner(stream.Options{Printer: true, ApplName: "GW"}, u.handle)
	r.users = append(r.users, u)
	return u
}

func (u *user) handle(token stream.Token) {
	q := Question{Token: token, Deliver: u.Reply}
	switch {
	case token.Kind == stream.Data:
		u.Write(token.Bytes, token.Progress)
		return
	case token.Kind == stream.Status:
		q.StandIn = func(c Condition) { u.Reply([]byte([]string{Busy: "busy", Down: "down", Ready: "ready"}[c])) }
	case token.Answer != nil:
		q.StandIn = func(Condition) { u.Reply(token.Answer) }
	}
	for !u.Ask(q, time.Second) {
		continue
	}
}

func (u *user) send(s string) *user {
	u.scanner.Scan([]byte(s))
	synctest.Wait()
	return u
}

func (u *user) Reply(b []byte) { u.mu.Lock(); defer u.mu.Unlock(); u.replies += string(b) }
func (u *user) Flush()         {}
func (u *user) JobLost()       { u.mu.Lock(); defer u.mu.Unlock(); u.losses++ }
func (u *user) heard() string  { synctest.Wait(); u.mu.Lock(); defer u.mu.Unlock(); return u.replies }
func (u *user) lost() bool     { synctest.Wait(); u.mu.Lock(); defer u.mu.Unlock(); return u.losses > 0 }

func assertTook(t *testing.T, want time.Duration, f func()) {
	t.Helper()
	start := time.Now()
	f()
	assert.InDelta(t, want.Seconds(), time.Since(start).Seconds(), 0.3)
}
