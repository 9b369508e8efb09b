package printer

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"scardgw/internal/stream"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// fakeLink is one connection to a printer that does as the test says.
type fakeLink struct {
	replies chan string // closed when the printer hangs up
	closed  chan struct{}

	mu      sync.Mutex
	got     string
	perCall int // bytes taken by a slow write; zero is fast, and negative is stuck
	queued  int
	ended   bool
	aborted bool
}

func (l *fakeLink) set(change func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change()
}

func (l *fakeLink) read(b []byte) (int, error) {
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

func (l *fakeLink) write(b []byte) (n int, _ error) {
	l.set(func() {
		if n = len(b); l.perCall != 0 {
			n = max(0, min(n, l.perCall))
		}
		l.got += string(b[:n])
	})
	if n < len(b) {
		time.Sleep(writeSlice)
	}
	return n, nil
}

func (l *fakeLink) endJob() error            { l.set(func() { l.ended = true }); return nil }
func (l *fakeLink) unsent() (n int, _ error) { l.set(func() { n = l.queued }); return n, nil }
func (l *fakeLink) close(failed bool)        { l.set(func() { l.aborted = failed }); close(l.closed) }

// fakePrinter fails the test if two links are open at once.
type fakePrinter struct {
	*Printer
	down  error
	links []*fakeLink
}

func newFakePrinter(t *testing.T) *fakePrinter {
	p := &fakePrinter{}
	p.Printer = newPrinter("fake", func(context.Context) (link, error) {
		if p.down != nil {
			return nil, p.down
		}
		for _, l := range p.links {
			select {
			case <-l.closed:
			default:
				t.Error("two links are open")
			}
		}
		l := &fakeLink{replies: make(chan string), closed: make(chan struct{})}
		p.links = append(p.links, l)
		return l, nil
	}, func() {})
	return p
}

func (p *fakePrinter) jobs() (got []string) {
	for _, l := range p.links {
		got = append(got, l.got)
	}
	return got
}

type user struct {
	*Sender
	mu        sync.Mutex
	replies   string
	forwarded int
	failures  []error
}

func newUser(ctx context.Context, p *Printer) *user {
	u := &user{}
	u.Sender = p.NewSender(ctx, u)
	return u
}

func (u *user) Reply(b []byte)  { u.mu.Lock(); defer u.mu.Unlock(); u.replies += string(b) }
func (u *user) Forwarded(n int) { u.mu.Lock(); defer u.mu.Unlock(); u.forwarded += n }
func (u *user) Failed(err error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.failures = append(u.failures, err)
}
func (u *user) failure() error { u.mu.Lock(); defer u.mu.Unlock(); return errors.Join(u.failures...) }
func (u *user) heard() string  { u.mu.Lock(); defer u.mu.Unlock(); return u.replies }

func (u *user) say(s string, progress stream.Progress) bool { return u.Write([]byte(s), progress) }

func assertTook(t *testing.T, want time.Duration, f func()) {
	t.Helper()
	start := time.Now()
	f()
	assert.InDelta(t, want.Seconds(), time.Since(start).Seconds(), 0.3)
}

func TestAnIdleSenderGivesWay(t *testing.T) {
	for progress, wait := range map[stream.Progress]time.Duration{stream.Done: time.Second, stream.Text: 5 * time.Second, stream.Open: 30 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			p := newFakePrinter(t)
			a, b := newUser(t.Context(), p.Printer), newUser(t.Context(), p.Printer)
			require.True(t, a.say("a", progress))
			assertTook(t, wait, func() { require.True(t, b.say("b", stream.Done)) })
			b.Finish()

			if progress == stream.Open {
				assert.False(t, a.say("rest", stream.Done), "the rest of a job must not follow another's")
				assert.ErrorContains(t, a.failure(), "stopped halfway")
				assert.Equal(t, []string{"a", "b"}, p.jobs())
			} else {
				assert.True(t, a.say("next", stream.Done))
				assert.Equal(t, []string{"a", "b", "next"}, p.jobs())
			}
			a.Finish()
		})
	}
}

func TestJobsWaitInOrderForOneThatIsStillComing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newFakePrinter(t)
		a := newUser(t.Context(), p.Printer)
		a.say("<", stream.Open)
		var others sync.WaitGroup
		for _, job := range []string{"b", "c", "d"} {
			others.Go(func() {
				u := newUser(t.Context(), p.Printer)
				assert.True(t, u.say(job, stream.Done))
				u.Finish()
			})
			synctest.Wait()
		}
		for range 3 {
			time.Sleep(20 * time.Second)
			a.say("a", stream.Open)
		}
		a.say(">", stream.Done)
		others.Wait()
		a.Finish()
		assert.Equal(t, []string{"<aaa>", "b", "c", "d"}, p.jobs())
		assert.NoError(t, a.failure())
	})
}

func TestASenderThatPollsDoesNotKeepThePrinter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newFakePrinter(t)
		a, b := newUser(t.Context(), p.Printer), newUser(t.Context(), p.Printer)
		a.say("h", stream.Done)
		go func() {
			for range 11 {
				time.Sleep(900 * time.Millisecond)
				a.say("h", stream.Done)
			}
			// Still talking, but from the printer's side.
			time.Sleep(900 * time.Millisecond)
			p.links[0].set(func() { assert.True(t, p.links[0].ended, "the turn should have ended") })
			p.links[0].replies <- "late"
			close(p.links[0].replies)
		}()
		assertTook(t, 10800*time.Millisecond, func() { b.say("b", stream.Done) })
		b.Finish()
		a.Finish()
		assert.Equal(t, "late", a.heard())
		assert.Empty(t, b.heard())
		assert.NoError(t, a.failure())
	})
}

func TestTheWaitForOthersIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newFakePrinter(t)
		p.turn <- struct{}{}
		u := newUser(t.Context(), p.Printer)
		assertTook(t, 10*time.Minute, func() { assert.False(t, u.say("x", stream.Done)) })
		assert.ErrorContains(t, u.failure(), "kept it busy")
	})
}

func TestAnUnusedLinkIsClosedButNotInsideAJob(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newFakePrinter(t)
		u := newUser(t.Context(), p.Printer)
		for _, progress := range []stream.Progress{stream.Open, stream.Done, stream.Done} {
			u.say("x", progress)
			time.Sleep(time.Minute)
		}
		u.Finish()
		assert.Equal(t, []string{"xx", "x"}, p.jobs())
		assert.NoError(t, u.failure())
	})
}

func TestAFailureLastsUntilResume(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newFakePrinter(t)
		p.down = errors.New("refused")
		u := newUser(t.Context(), p.Printer)
		assert.False(t, u.say("a", stream.Open))
		p.down = nil
		assert.False(t, u.say("b", stream.Done))
		assert.EqualError(t, u.failure(), "printer fake: refused")

		u.Resume()
		assert.True(t, u.say("c", stream.Done))
		close(p.links[0].replies)
		time.Sleep(2 * tick)
		assert.ErrorIs(t, u.failure(), errHungUp, "an idle sender is told too")
		u.Finish()
		assert.Equal(t, []string{"c"}, p.jobs())
	})
}

func TestASlowPrinterIsWaitedForAndAStuckOneIsNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newFakePrinter(t)
		u := newUser(t.Context(), p.Printer)
		u.say("x", stream.Open)
		p.links[0].perCall = 1
		assertTook(t, 250*time.Second, func() { assert.True(t, u.Write(make([]byte, 1001), stream.Open)) })
		p.links[0].perCall = -1
		assertTook(t, time.Minute, func() { assert.False(t, u.say("y", stream.Done)) })
		u.Finish()
		assert.ErrorIs(t, u.failure(), errStalled)
		assert.Equal(t, 1002, u.forwarded)
		assert.True(t, p.links[0].aborted)
	})
}

func TestFinish(t *testing.T) {
	tests := map[string]struct {
		queued  int
		printer func(l *fakeLink, stop func())
		took    time.Duration
		heard   string
		failure error
	}{
		"it replies late": {took: 8 * time.Second, heard: "ok", printer: func(l *fakeLink, _ func()) {
			time.Sleep(3 * time.Second)
			l.replies <- "ok"
		}},
		"it hangs up":                {printer: func(l *fakeLink, _ func()) { close(l.replies) }},
		"it never takes the end":     {queued: 9, took: time.Minute, failure: errStalled, printer: func(*fakeLink, func()) {}},
		"a stop with the end unsent": {queued: 9, failure: context.Canceled, printer: func(_ *fakeLink, stop func()) { stop() }},
		"a stop with all sent":       {printer: func(_ *fakeLink, stop func()) { stop() }},
		"it takes the end slowly": {queued: 9, took: 105 * time.Second, printer: func(l *fakeLink, _ func()) {
			for _, left := range []int{4, 0} {
				time.Sleep(50 * time.Second)
				l.set(func() { l.queued = left })
			}
		}},
	}
	for name, tt := range tests {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ctx, stop := context.WithCancel(t.Context())
				defer stop()
				p := newFakePrinter(t)
				u := newUser(ctx, p.Printer)
				u.say("job", stream.Done)
				p.links[0].queued = tt.queued
				go tt.printer(p.links[0], stop)
				assertTook(t, tt.took, u.Finish)
				assert.ErrorIs(t, u.failure(), tt.failure)
				assert.Equal(t, tt.heard, u.heard())
			})
		})
	}
}
