package printer

import (
	"context"
	"io"
	"log/slog"
	"net"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"go.uber.org/goleak"

	"scardgw/internal/stream"
	"scardgw/metrics"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// fakeConnection is one connection to a printer that does as the test says.
type fakeConnection struct {
	replies chan string // closed when the printer hangs up
	closed  chan struct{}

	mu      sync.Mutex
	got     string
	perCall int // bytes taken by a slow write; zero is fast, and negative is stuck
	queued  int
	ended   bool
	aborted bool
}

func (l *fakeConnection) set(change func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change()
}

func (l *fakeConnection) read(b []byte) (int, error) {
	select {
	case reply, ok := <-l.replies:
		if !ok {
			return 0, io.EOF
		}
		return copy(b, reply), nil
	case <-l.closed:
		return 0, net.ErrClosed
	}
}

func (l *fakeConnection) write(b []byte) (n int, _ error) {
	l.set(func() {
		n = len(b)
		if l.perCall != 0 {
			n = max(0, min(n, l.perCall))
		}
		l.got += string(b[:n])
	})
	if n < len(b) {
		time.Sleep(writeSlice)
	}
	return n, nil
}

func (l *fakeConnection) endInput() error          { l.set(func() { l.ended = true }); return nil }
func (l *fakeConnection) unsent() (n int, _ error) { l.set(func() { n = l.queued }); return n, nil }
func (l *fakeConnection) close(failed bool)        { l.set(func() { l.aborted = failed }); close(l.closed) }

// rig is a printer and one intake. It fails the test if two connections are open at once.
type rig struct {
	*Intake
	stop context.CancelFunc

	mu          sync.Mutex
	down        error
	connections []*fakeConnection
	prepare     func(*fakeConnection)
}

func newRig(t *testing.T, p *Printer, retry time.Duration) *rig {
	r := &rig{}
	if p == nil {
		p = newPrinter("fake", func(context.Context) (connection, error) { return r.open(t) }, func() {})
	}
	ctx, stop := context.WithCancel(context.Background())
	r.stop, r.Intake = stop, p.NewIntake(ctx, IntakeConfig{
		Retry: retry, Memory: &Memory{}, Logger: slog.New(slog.DiscardHandler),
		Metrics: metrics.New("").Reader("", func() (bool, bool) { return true, true }),
	})
	t.Cleanup(func() {
		stop()
		r.Close()
		p.Close()
		assert.Zero(t, r.cfg.Memory.used.Load(), "memory that is still counted")
		assert.Zero(t, r.State().QueuedBytes+r.State().QueuedJobs)
	})
	return r
}

// run runs a test on virtual time, with a fake printer.
func run(t *testing.T, retry time.Duration, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) { test(t, newRig(t, nil, retry)) })
}

func (r *rig) open(t *testing.T) (connection, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.down != nil {
		return nil, r.down
	}
	for _, c := range r.connections {
		select {
		case <-c.closed:
		default:
			t.Error("two connections are open")
		}
	}
	c := &fakeConnection{replies: make(chan string), closed: make(chan struct{})}
	if r.prepare != nil {
		r.prepare(c)
	}
	r.connections = append(r.connections, c)
	return c, nil
}

func (r *rig) set(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
}

// connection returns the printer's connection i, once the gateway is at rest.
func (r *rig) connection(i int) (c *fakeConnection) {
	synctest.Wait()
	r.set(func() { c = r.connections[i] })
	return c
}

// printed returns what each connection got, once the gateway is at rest.
func (r *rig) printed() (got []string) {
	synctest.Wait()
	r.set(func() {
		for _, c := range r.connections {
			c.set(func() { got = append(got, c.got) })
		}
	})
	return got
}

type user struct {
	*Sender
	mu      sync.Mutex
	replies string
	losses  int
}

func (r *rig) user(address string) *user {
	u := &user{}
	u.Sender = r.NewSender(address, address, u)
	return u
}

func (u *user) Reply(b []byte) { u.mu.Lock(); defer u.mu.Unlock(); u.replies += string(b) }
func (u *user) JobLost()       { u.mu.Lock(); defer u.mu.Unlock(); u.losses++ }
func (u *user) heard() string  { u.mu.Lock(); defer u.mu.Unlock(); return u.replies }
func (u *user) lost() bool     { u.mu.Lock(); defer u.mu.Unlock(); return u.losses > 0 }

func (u *user) say(s string, progress stream.Progress) *user {
	u.Write([]byte(s), progress)
	return u
}

func (u *user) print(job string) *user { return u.say(job, stream.Done) }

// ask sends a query, which the gateway answers with "busy" or "down".
func (u *user) ask(query string) *user {
	u.Ask(Query{Bytes: []byte(query), MayBeData: true, Fallback: func(isDown bool) []byte {
		return map[bool][]byte{false: []byte("busy"), true: []byte("down")}[isDown]
	}})
	return u
}

func assertTook(t *testing.T, want time.Duration, f func()) {
	t.Helper()
	start := time.Now()
	f()
	assert.InDelta(t, want.Seconds(), time.Since(start).Seconds(), 0.6)
}
