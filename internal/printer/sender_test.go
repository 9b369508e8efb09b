package printer

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/stream"
)

const retry = 10 * time.Minute

var errRefused = errors.New("refused")

func stuck(c *fakeConnection) { c.perCall = -1 }

func TestAnIdleSenderGivesWay(t *testing.T) {
	for progress, wait := range map[stream.Progress]time.Duration{stream.Done: time.Second, stream.Text: 5 * time.Second, stream.Open: 30 * time.Second} {
		run(t, retry, func(t *testing.T, r *rig) {
			a := r.user("a").say("a", progress)
			r.user("b").print("b").Close(StayNot)
			time.Sleep(wait - 2*tick)
			require.Equal(t, []string{"a"}, r.printed())
			time.Sleep(4 * tick)
			require.Equal(t, []string{"a", "b"}, r.printed())

			a.print("rest").print("next").Close(StayToTheEnd)
			assert.Equal(t, progress == stream.Open, a.lost())
			if progress == stream.Open {
				assert.Equal(t, []string{"a", "b", "next"}, r.printed(), "the rest of a job must not follow another's")
			} else {
				assert.Equal(t, []string{"a", "b", "restnext"}, r.printed())
			}
		})
	}
}

func TestJobsKeepTheOrderInWhichTheyCame(t *testing.T) {
	run(t, retry, func(t *testing.T, r *rig) {
		a, b := r.user("a").say("<", stream.Open), r.user("b").print("b")
		r.user("c").print("c").Close(StayIfServed)
		b.print("B").Close(StayIfServed)
		for range 3 {
			time.Sleep(20 * time.Second)
			a.say("a", stream.Open)
		}
		a.print(">").print("A").Close(StayToTheEnd)
		assert.Equal(t, []string{"<aaa>", "b", "c", "B", "A"}, r.printed())
		assert.Zero(t, r.State().LostJobs)
	})
}

func TestConnectionsOfOneAddressPrintInOrderWhicheverIsReadFirst(t *testing.T) {
	run(t, retry, func(t *testing.T, r *rig) {
		users := []*user{r.user("a"), r.user("a"), r.user("a"), r.user("a")}
		for _, i := range []int{3, 1, 0, 2} {
			users[i].print(fmt.Sprint(i)).Close(StayNot)
			time.Sleep(10 * time.Millisecond)
		}
		idle := r.user("a")
		r.user("a").print("4").Close(StayNot)
		time.Sleep(2 * orderWindow)
		idle.print("5").Close(StayToTheEnd)
		assert.Equal(t, "012345", strings.Join(r.printed(), ""))
		assert.Empty(t, r.printer.senders)
	})
}

func TestAJobThatTricklesInDoesNotKeepThePrinter(t *testing.T) {
	run(t, retry, func(t *testing.T, r *rig) {
		a := r.user("a").say("x", stream.Open)
		r.user("b").print("b").Close(StayNot)
		for range 31 {
			time.Sleep(20 * time.Second)
			a.say("x", stream.Open)
		}
		assert.True(t, a.lost())
		assert.Equal(t, "b", r.printed()[1])
	})
}

func TestAnUnusedConnectionIsClosedButNotInsideAJob(t *testing.T) {
	run(t, retry, func(t *testing.T, r *rig) {
		u := r.user("a")
		for _, progress := range []stream.Progress{stream.Open, stream.Done, stream.Done} {
			u.say("x", progress)
			time.Sleep(time.Minute)
		}
		<-r.connection(1).closed
		u.print("y")
		time.Sleep(staleAfter)
		u.print("z").Close(StayToTheEnd)
		assert.Equal(t, []string{"xx", "x", "y", "z"}, r.printed())
		assert.False(t, u.lost())
	})
}

func TestJobsAreKeptForAPrinterThatIsDown(t *testing.T) {
	run(t, retry, func(t *testing.T, r *rig) {
		r.down = errRefused
		assertTook(t, 0, func() { r.user("a").print("old").Close(StayIfServed) })
		time.Sleep(retry / 2)
		b := r.user("b").print("new").ask("?")
		time.Sleep(time.Second)
		assert.Equal(t, "down", b.heard())
		assert.Equal(t, State{Printer: "fake", Down: errRefused, QueuedJobs: 2, QueuedBytes: 6}, r.State())

		time.Sleep(retry / 2)
		r.set(func() { r.down = nil })
		b.Close(StayToTheEnd)
		assert.Equal(t, []string{"new"}, r.printed())
		assert.Equal(t, State{Printer: "fake", LostJobs: 1}, r.State())
		assert.False(t, b.lost())
	})
}

func TestWithoutRetriesAJobFailsAtOnceAndItsRestIsDiscarded(t *testing.T) {
	run(t, 0, func(t *testing.T, r *rig) {
		r.down = errRefused
		u := r.user("a").say("a", stream.Open)
		synctest.Wait()
		require.True(t, u.lost())
		r.set(func() { r.down = nil })
		u.print("rest").print("next").Close(StayToTheEnd)
		assert.Equal(t, []string{"next"}, r.printed())
	})
}

func TestAJobThatWasBegunIsNeverSentAgain(t *testing.T) {
	run(t, retry, func(t *testing.T, r *rig) {
		r.prepare = func(c *fakeConnection) { c.perCall = 1 }
		u := r.user("a").print("first").print("second")
		first := r.connection(0)
		r.set(func() { r.prepare = func(c *fakeConnection) { close(c.replies) } })
		close(first.replies)
		time.Sleep(time.Second) // in which the printer accepts and hangs up
		r.set(func() { r.prepare = nil })
		u.Close(StayToTheEnd)
		assert.Equal(t, "fsecond", strings.Join(r.printed(), ""))
		assert.Equal(t, 1, r.State().LostJobs)
	})
}

func TestAPrinterThatHangsUpAfterAWholeJobHasNotFailed(t *testing.T) {
	run(t, retry, func(t *testing.T, r *rig) {
		u := r.user("a").print("one")
		close(r.connection(0).replies)
		synctest.Wait()
		u.print("two").print("three").print("four").Close(StayToTheEnd)
		assert.Equal(t, []string{"one", "two", "threefour"}, r.printed(), "apart, until it keeps a connection")
		assert.False(t, u.lost())
	})
}

func TestASlowPrinterIsWaitedForAndAStuckOneIsNot(t *testing.T) {
	for retry, limit := range map[time.Duration]time.Duration{0: time.Minute, retry: retry} {
		run(t, retry, func(t *testing.T, r *rig) {
			r.prepare = func(c *fakeConnection) { c.perCall = 1 }
			u := r.user("a").say(strings.Repeat("x", 1001), stream.Open)
			time.Sleep(251 * time.Second)
			c := r.connection(0)
			require.Len(t, c.got, 1001)
			c.set(func() { stuck(c) })
			assertTook(t, limit, func() { u.print("y").Close(StayToTheEnd) })
			assert.True(t, u.lost())
			assert.True(t, c.aborted)
		})
	}
}

func TestQueries(t *testing.T) {
	t.Run("the printer answers", func(t *testing.T) {
		run(t, retry, func(t *testing.T, r *rig) {
			u := r.user("a").print("job").ask("?")
			r.user("b").print("b").Close(StayNot)
			time.Sleep(2 * time.Second)
			r.connection(0).replies <- "ok"
			u.Close(StayToTheEnd)
			time.Sleep(time.Minute)
			assert.Equal(t, "ok", u.heard())
			assert.Equal(t, []string{"job?", "b"}, r.printed())
		})
	})
	t.Run("one answer does not pass for two", func(t *testing.T) {
		run(t, retry, func(t *testing.T, r *rig) {
			u := r.user("a").ask("?").ask("!")
			time.Sleep(time.Second)
			r.connection(0).replies <- "ok"
			time.Sleep(time.Minute)
			assert.Equal(t, "okbusy", u.heard())
			assert.Equal(t, []string{"?!"}, r.printed())
		})
	})
	t.Run("unanswered ones hold up no data", func(t *testing.T) {
		run(t, retry, func(t *testing.T, r *rig) {
			r.user("a").ask("?").ask("!").print("job")
			time.Sleep(time.Second)
			assert.Equal(t, []string{"?!job"}, r.printed())
		})
	})
	for name, hold := range map[string]func(*rig) *user{
		"behind another's job": func(r *rig) *user {
			a := r.user("a").say("job", stream.Open)
			time.AfterFunc(5*time.Second, func() { a.Close(StayNot) })
			return r.user("b")
		},
		"behind its own, which the printer has not taken": func(r *rig) *user {
			r.prepare = func(c *fakeConnection) {
				c.queued = 3
				time.AfterFunc(5*time.Second, func() { c.set(func() { c.queued = 0 }) })
			}
			return r.user("b").print("job")
		},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, retry, func(t *testing.T, r *rig) {
				u := hold(r).ask("?").ask("!")
				assertTook(t, 3*time.Second, func() {
					for u.heard() == "" {
						time.Sleep(tick)
					}
				})
				time.Sleep(time.Minute)
				assert.Equal(t, "busybusy", u.heard())
				assert.Equal(t, []string{"job"}, r.printed())
			})
		})
	}
	t.Run("in the middle of an unknown format it is data", func(t *testing.T) {
		run(t, retry, func(t *testing.T, r *rig) {
			a := r.user("a").say("job", stream.Open)
			u := r.user("b").say("<", stream.Text).ask("?").ask("!").say(">", stream.Text)
			time.Sleep(10 * time.Second)
			a.Close(StayNot)
			u.Close(StayToTheEnd)
			assert.Empty(t, u.heard())
			assert.Equal(t, []string{"job", "<?!>"}, r.printed())
		})
	})
	t.Run("it is data while the printer is down too", func(t *testing.T) {
		run(t, retry, func(t *testing.T, r *rig) {
			r.down = errRefused
			u := r.user("a").say("<", stream.Open).ask("?")
			time.Sleep(dataGap / 2)
			u.print(">")
			time.Sleep(time.Minute)
			r.set(func() { r.down = nil })
			u.Close(StayToTheEnd)
			assert.Empty(t, u.heard())
			assert.Equal(t, []string{"<?>"}, r.printed())
		})
	})
	t.Run("a serial printer's late answer reaches nobody", func(t *testing.T) {
		run(t, retry, func(t *testing.T, r *rig) {
			r.printer.isSerial = true
			a := r.user("a").ask("?")
			time.Sleep(answerWithin + 2*time.Second)
			b := r.user("b").print("job").ask("!")
			time.Sleep(time.Second)
			r.connection(1).replies <- "late"
			time.Sleep(time.Second)
			r.connection(1).replies <- "ok"
			synctest.Wait()
			assert.Equal(t, []string{"busy", "ok"}, []string{a.heard(), b.heard()})
		})
	})
	t.Run("a late answer is dropped", func(t *testing.T) {
		run(t, retry, func(t *testing.T, r *rig) {
			u := r.user("a").say("<", stream.Open)
			u.Ask(Query{Bytes: []byte("?"), Progress: stream.Open, Fallback: func(bool) []byte { return []byte("busy") }})
			time.Sleep(answerWithin + tick)
			r.connection(0).replies <- "late"
			u.print(">").ask("?")
			time.Sleep(2 * time.Second)
			r.connection(1).replies <- "ok"
			synctest.Wait()
			assert.Equal(t, "busyok", u.heard())
		})
	})
}

func TestWritesOfAnySizeComeOutWhole(t *testing.T) {
	run(t, retry, func(t *testing.T, r *rig) {
		r.down = errRefused
		u, random := r.user("a"), rand.NewChaCha8([32]byte{})
		var want []byte
		for range 300 {
			b := make([]byte, random.Uint64()%(1<<(random.Uint64()%19)))
			_, _ = random.Read(b)
			u.Write(b, stream.Progress(random.Uint64()%3))
			want = append(want, b...)
		}
		assert.Less(t, r.cfg.Memory.used.Load(), int64(len(want))*3/2)
		r.set(func() { r.down = nil })
		u.Close(StayToTheEnd)
		assert.True(t, string(want) == strings.Join(r.printed(), ""))
	})
}

func TestRoomIsBoundedForASenderAndInAll(t *testing.T) {
	run(t, retry, func(t *testing.T, r *rig) {
		r.prepare = stuck
		fill := func(u *user) (n int) {
			for ; u.AwaitRoom(0); n += chunkSize {
				u.Write(make([]byte, chunkSize), stream.Open)
			}
			return n
		}
		first := r.user("first")
		total := fill(first)
		assert.Equal(t, 8<<20+chunkSize, total)
		for i := range 59 {
			total += fill(r.user(fmt.Sprint(i)))
		}
		assert.InDelta(t, 64<<20, total, 52*chunkSize, "each of the last senders has one read")
		assert.True(t, r.user("small").print("label").AwaitRoom(0))

		c := r.connection(0)
		c.set(func() { c.perCall = 0 })
		assert.True(t, first.AwaitRoom(time.Second))
	})
}

func TestClientsThatSendOnceAndResetCannotFillTheMemory(t *testing.T) {
	run(t, retry, func(t *testing.T, r *rig) {
		r.down = errRefused
		for range 800 {
			r.user("a").print(string(make([]byte, chunkSize))).Close(StayNot)
		}
		assert.LessOrEqual(t, r.cfg.Memory.used.Load(), int64(MaxMemory+maxOverdraft))
		assert.Positive(t, r.State().LostJobs)
	})
}

func TestASenderStaysForRepliesBehindAFewWholeJobs(t *testing.T) {
	run(t, retry, func(t *testing.T, r *rig) {
		r.user("a").print("one").Close(StayNot)
		r.user("b").print("two").Close(StayNot)
		u := r.user("c").print("~HS")
		time.AfterFunc(2500*time.Millisecond, func() { r.connection(2).replies <- "ok" })
		u.Close(StayIfServed)
		assert.Equal(t, "ok", u.heard())
	})
}

func TestAStopLosesAndCountsWhatIsQueued(t *testing.T) {
	run(t, retry, func(t *testing.T, r *rig) {
		r.down = errRefused
		r.user("a").print("one").print("two").Close(StayNot)
		b := r.user("b").print("three")
		r.stop()
		assertTook(t, 0, r.Close)
		b.print("four")
		assert.Equal(t, 4, r.State().LostJobs)
		assert.True(t, b.lost())
	})
}

func TestTheEndOfATurn(t *testing.T) {
	tests := map[string]struct {
		queued  int
		printer func(l *fakeConnection, stop func())
		took    time.Duration
		heard   string
		isLost  bool
	}{
		"it replies late": {took: 8 * time.Second, heard: "ok", printer: func(l *fakeConnection, _ func()) {
			time.Sleep(3 * time.Second)
			l.replies <- "ok"
		}},
		"it hangs up":                {printer: func(l *fakeConnection, _ func()) { close(l.replies) }},
		"it never takes the end":     {queued: 9, took: time.Minute, isLost: true, printer: func(*fakeConnection, func()) {}},
		"a stop with the end unsent": {queued: 9, isLost: true, printer: func(_ *fakeConnection, stop func()) { stop() }},
		"a stop with all sent":       {printer: func(_ *fakeConnection, stop func()) { stop() }},
		"it takes the end slowly": {queued: 9, took: 105 * time.Second, printer: func(l *fakeConnection, _ func()) {
			for _, left := range []int{4, 0} {
				time.Sleep(50 * time.Second)
				l.set(func() { l.queued = left })
			}
		}},
	}
	for name, tt := range tests {
		t.Run(name, func(t *testing.T) {
			run(t, 0, func(t *testing.T, r *rig) {
				r.prepare = func(c *fakeConnection) { c.queued = tt.queued }
				u := r.user("a").print("job")
				go tt.printer(r.connection(0), r.stop)
				assertTook(t, tt.took, func() { u.Close(StayToTheEnd) })
				assert.Equal(t, tt.isLost, u.lost())
				assert.Equal(t, tt.heard, u.heard())
			})
		})
	}
}
