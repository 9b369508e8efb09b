package printer

import (
	"io"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/printer/link"
	"scardgw/internal/stream"
)

func TestAnIdleSenderGivesWay(t *testing.T) {
	for first, wait := range map[string]time.Duration{label("a"): 0, "text": 5 * time.Second, "^XA^FDa": 30 * time.Second} {
		onBoth(t, func(t *testing.T, r *rig) {
			a := r.user().send(first)
			r.user().send(label("b")).Close(NoWait)
			if wait > 0 {
				time.Sleep(wait - moment)
				require.Equal(t, first, r.paper())
				time.Sleep(moment)
			}
			require.Equal(t, first+label("b"), r.paper())

			isLost := wait == 30*time.Second
			rest := "\x1eXZ"
			a.send(rest).send(label("next")).Close(WaitForJobs)
			assert.Equal(t, isLost, a.lost())
			if isLost {
				rest = "" // it must not follow another's job
			}
			assert.Equal(t, first+label("b")+rest+label("next"), r.paper())
		})
	}
}

func TestJobsKeepTheOrderInWhichTheyCame(t *testing.T) {
	run(t, network, retry, func(t *testing.T, r *rig) {
		a, b := r.user().send("^XA<"), r.user().send(label("b"))
		r.user().send(label("c")).Close(WaitIfServed)
		b.send(label("B")).Close(WaitIfServed)
		for range 3 {
			time.Sleep(20 * time.Second)
			a.send("a")
		}
		a.send("^XZ").send(label("A")).Close(WaitForJobs)
		assert.Equal(t, []string{"^XA<aaa^XZ", label("b"), label("c"), label("B"), label("A")}, r.printed())
		assert.Zero(t, r.State().LostJobs)
	})
}

func TestTextIsOverAtAnAnswer(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		poller := r.user().send("STATUS?")
		r.user().send(label("b"))
		r.conn().say("fine")
		time.Sleep(answerGap)
		assert.Equal(t, "STATUS?"+label("b"), r.paper())
		assert.Equal(t, "fine", poller.heard())
	})
}

func TestEndlessTextGivesWayAtALineEnd(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		a := r.user().send("a")
		r.user().send(label("b"))
		for range 10 {
			time.Sleep(4 * time.Second)
			a.send("\n").send("a")
		}
		assert.Equal(t, strings.Repeat("a\n", 8)+label("b")+"a\na\na", r.paper())
	})
}

func TestAJobThatTricklesInDoesNotKeepThePrinter(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		a := r.user().send("^XA^FD")
		r.user().send(label("b")).Close(NoWait)
		for range 31 {
			time.Sleep(20 * time.Second)
			a.send("x")
		}
		assert.True(t, a.lost())
		assert.True(t, strings.HasSuffix(r.paper(), label("b")))
	})
}

func TestAnIdleConnectionStaysOnlyIfAReplyMayCome(t *testing.T) {
	for sent, stays := range map[string]bool{label("a"): false, "^XA^FDa": true, "\x1da\xff": true} {
		run(t, network, retry, func(t *testing.T, r *rig) {
			r.user().send(sent)
			time.Sleep(9 * time.Minute)
			assert.Equal(t, stays, !r.conn().isClosed(), "%q", sent)
		})
	}
}

func TestLabelsDoNotWaitForAPrinterThatNeverHangsUp(t *testing.T) {
	for traits, want := range map[link.Traits]time.Duration{network: hangUpWithin + probation, wire: 0} {
		run(t, traits, retry, func(t *testing.T, r *rig) {
			r.prepare = keepsOpen
			for range 10 {
				r.user().send(label("a")).Close(NoWait)
			}
			time.Sleep(want)
			require.Equal(t, strings.Repeat(label("a"), 10), r.paper())
			assertTook(t, 0, func() {
				for range 10 {
					r.user().send(label("a")).Close(WaitIfServed)
				}
			})
			assert.Equal(t, strings.Repeat(label("a"), 20), r.paper())
		})
	}
}

func TestAPrinterThatHangsUpAfterAJobGetsAConnectionForEach(t *testing.T) {
	run(t, network, retry, func(t *testing.T, r *rig) {
		u := r.user().send(label("one"))
		r.conn().failed <- io.EOF
		synctest.Wait()
		r.set(func() { r.down = errRefused })
		u.send(label("two")).send(label("three"))
		r.switchOn()
		assert.Equal(t, []string{label("one"), label("two"), label("three")}, r.printed())
		assert.False(t, u.lost())
	})
}

func TestAPrinterThatRefusesASecondConnectionIsNotDown(t *testing.T) {
	run(t, network, 0, func(t *testing.T, r *rig) {
		r.prepare = keepsOpen
		r.user().send(label("a")).Close(NoWait)
		r.set(func() { r.down = errRefused })
		r.user().send(label("b")).Close(NoWait)
		time.Sleep(1500 * time.Millisecond)
		r.set(func() { r.down = nil })
		r.conn().failed <- io.EOF
		assert.Equal(t, []string{label("a"), label("b")}, r.printed())
	})
}

func TestAPrinterThatHangsUpOnASecondConnectionLosesNoJob(t *testing.T) {
	run(t, network, 0, func(t *testing.T, r *rig) {
		r.prepare = keepsOpen
		for _, text := range []string{"a", "b", "c"} {
			r.user().send(label(text)).Close(NoWait)
		}
		for i := range 3 {
			busy := r.conn()
			r.set(func() { r.prepare = func(c *fakeConn) { c.failed <- io.EOF } })
			time.Sleep(2 * time.Second)
			r.set(func() { r.prepare = keepsOpen })
			require.Equal(t, i+1, strings.Count(r.paper(), "^XZ"))
			busy.failed <- io.EOF
		}
		assert.Equal(t, label("a")+label("b")+label("c"), r.paper())
		assert.Zero(t, r.State().LostJobs)
	})
}

func TestAPrinterThatReadsTwoConnectionsGetsABacklogOnOne(t *testing.T) {
	run(t, network, retry, func(t *testing.T, r *rig) {
		r.prepare = keepsOpen
		for range 10 {
			r.user().send(label("a")).Close(NoWait)
		}
		time.Sleep(2 * time.Second)
		require.Equal(t, []string{label("a"), strings.Repeat(label("a"), 9)}, r.printed())
		// It may only be slow, and would lose what it has not read if it were cut off.
		for _, c := range r.conns {
			time.Sleep(2 * time.Second)
			require.False(t, c.isClosed())
			c.set(func() { assert.True(t, c.hasEnded) })
			c.failed <- io.EOF
		}
	})
}

func TestNoClientCarriesOnAConnectionAfterAnothersText(t *testing.T) {
	run(t, network, retry, func(t *testing.T, r *rig) {
		r.prepare = keepsOpen
		jobs := []string{label("a"), "half a line\r", "receipt\r\n", "\x1bV"}
		for _, job := range jobs {
			r.user().send(job).Close(NoWait)
		}
		next := r.user().send(label("b"))
		time.Sleep(hangUpWithin + probation + 2*headStart)
		require.Equal(t, jobs, r.printed(), "each is read before the next comes")
		late := r.conn()
		time.Sleep(headStart)
		late.say("the reply to that text")
		assert.Equal(t, append(jobs, label("b")), r.printed())
		assert.Empty(t, next.heard())
	})
}

func TestAStopEndsEveryWaitForThePrinter(t *testing.T) {
	for _, sent := range []string{"text", swipe} {
		onBoth(t, func(t *testing.T, r *rig) {
			r.prepare = keepsOpen
			u := r.user().send(sent)
			time.AfterFunc(time.Second, r.stop)
			assertTook(t, time.Second, func() { u.Close(WaitForJobs) })
		})
	}
}

func TestAnAnswerToAnEarlierQuestionDoesNotEndText(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		till := r.user().send(getvar + "first ")
		r.user().send(label("b"))
		r.conn().say(`"x"`)
		time.Sleep(time.Second)
		till.send("half\n").Close(NoWait)
		assert.Equal(t, getvar+"first half\n"+label("b"), r.paper())
	})
}

func TestJobsAreKeptForAPrinterThatIsDown(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		r.down = errRefused
		assertTook(t, 0, func() { r.user().send(label("old")).Close(WaitIfServed) })
		time.Sleep(retry / 2)
		b := r.user().send(label("new"))
		assert.Equal(t, State{Printer: "fake", Down: errRefused, QueuedJobs: 2, QueuedBytes: 30}, r.State())

		time.Sleep(retry/2 + time.Second)
		r.switchOn()
		assert.Equal(t, label("new"), r.paper())
		assert.Equal(t, State{Printer: "fake", LostJobs: 1}, r.State())
		assert.False(t, b.lost())
	})
}

func TestWithoutRetriesAJobFailsAtOnceAndItsRestIsDiscarded(t *testing.T) {
	run(t, network, 0, func(t *testing.T, r *rig) {
		r.down = errRefused
		u := r.user().send("^XA^FDa")
		require.True(t, u.lost())
		r.switchOn()
		u.send("rest^XZ").send(label("next")).Close(WaitForJobs)
		assert.Equal(t, label("next"), r.paper())
	})
}

func TestAJobThatWasBegunIsNeverSentAgain(t *testing.T) {
	run(t, network, retry, func(t *testing.T, r *rig) {
		r.prepare = func(c *fakeConn) { c.perCall = 1 }
		u := r.user().send(label("first")).send(label("second"))
		r.set(func() { r.prepare = func(c *fakeConn) { c.failed <- io.EOF } })
		r.conn().failed <- io.EOF
		time.Sleep(time.Second) // in which the printer accepts and hangs up
		r.set(func() { r.prepare = nil })
		u.Close(WaitForJobs)
		assert.Equal(t, "^"+label("second"), r.paper())
		assert.Equal(t, 1, r.State().LostJobs)
	})
}

func TestWhatTheEndOfAConnectionSaysOfItsLastJob(t *testing.T) {
	for name, tt := range map[string]struct {
		after  time.Duration
		ask    bool
		cause  error
		isLost bool
	}{
		"a hang-up":               {cause: io.EOF},
		"a reset":                 {cause: errReset, isLost: true},
		"a reset after an answer": {cause: errReset, ask: true},
		"a reset much later":      {cause: errReset, after: 10 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, network, retry, func(t *testing.T, r *rig) {
				u := r.user().send(label("one"))
				if tt.ask {
					u.send(status)
					r.conn().say("\x00")
				}
				time.Sleep(tt.after)
				r.conn().failed <- tt.cause
				assert.Equal(t, tt.isLost, u.lost())
				u.send(label("two")).Close(WaitForJobs)
				assert.Equal(t, label("two"), r.printed()[1])
			})
		})
	}
}

func TestAJobIsQueuedUntilTheLinkHasDeliveredIt(t *testing.T) {
	jobs := []string{label("a"), label("b"), label("c")}
	hold := func(t *testing.T, r *rig) {
		r.prepare = holding
		u := r.user()
		for _, job := range jobs {
			u.send(job)
		}
		time.Sleep(time.Minute)
		r.set(func() { r.prepare = nil })
		require.Equal(t, State{Printer: "fake", QueuedJobs: 3, QueuedBytes: 39}, r.State())
	}
	t.Run("an unplugged wire loses only the first", func(t *testing.T) {
		run(t, wire, retry, func(t *testing.T, r *rig) {
			hold(t, r)
			r.conn().failed <- errReset
			assert.Equal(t, []string{jobs[0], jobs[1] + jobs[2]}, r.printed())
			assert.Equal(t, State{Printer: "fake", LostJobs: 1}, r.State())
		})
	})
	t.Run("a reset loses those that had not arrived", func(t *testing.T) {
		run(t, network, retry, func(t *testing.T, r *rig) {
			hold(t, r)
			c := r.conn()
			c.set(func() { c.undelivered = len(jobs[2]) + 1 })
			c.failed <- errReset
			assert.Equal(t, []string{strings.Join(jobs, "")}, r.printed())
			assert.Equal(t, State{Printer: "fake", LostJobs: 2}, r.State())
		})
	})
	t.Run("a stop loses them all", func(t *testing.T) {
		onBoth(t, func(t *testing.T, r *rig) {
			hold(t, r)
			r.stop()
			assert.True(t, r.conn().isClosed())
			assert.Equal(t, State{Printer: "fake", LostJobs: 3}, r.State())
		})
	})
}

func TestAnIdleWireIsClosedOnlyWhenItFails(t *testing.T) {
	run(t, wire, retry, func(t *testing.T, r *rig) {
		r.user().send(label("a")).Close(WaitIfServed)
		time.Sleep(time.Hour)
		require.False(t, r.conn().isClosed())
		r.conn().failed <- io.EOF
		assert.True(t, r.conn().isClosed())
		assert.Zero(t, r.State().LostJobs)
	})
}

func TestASystemQueueGetsEachWholeJobByItself(t *testing.T) {
	run(t, spooler, retry, func(t *testing.T, r *rig) {
		u := r.user().send(label("a")).send(label("b")).send("^XA^FDhalf")
		u.Fail(errReset)
		assert.Equal(t, []string{label("a"), label("b"), "^XA^FDhalf"}, r.printed())
		for i, c := range r.conns {
			assert.Equal(t, i < 2, c.hasEnded)
			assert.True(t, c.isClosed())
		}
	})
}

func TestASlowPrinterIsWaitedForAndAStuckOneIsNot(t *testing.T) {
	for retry, limit := range map[time.Duration]time.Duration{0: time.Minute, retry: retry} {
		run(t, network, retry, func(t *testing.T, r *rig) {
			r.prepare = func(c *fakeConn) { c.perCall = 1 }
			u := r.user().send("^XA" + strings.Repeat("x", 998))
			time.Sleep(251 * time.Second)
			require.Len(t, r.paper(), 1001)
			c := r.conn()
			c.set(func() { stuck(c) })
			assertTook(t, limit, func() { u.send("^XZ").Close(WaitForJobs) })
			assert.True(t, u.lost())
			assert.True(t, c.isClosed())
		})
	}
}

func TestWritesOfAnySizeComeOutWhole(t *testing.T) {
	run(t, network, retry, func(t *testing.T, r *rig) {
		r.down = errRefused
		u, random := r.user(), rand.NewChaCha8([32]byte{})
		var want []byte
		for range 200 {
			b := make([]byte, random.Uint64()%(1<<(random.Uint64()%18)))
			_, _ = random.Read(b)
			u.Write(b, stream.Progress(random.Uint64()%3))
			want = append(want, b...)
		}
		assert.Less(t, r.cfg.Memory.used.Load(), int64(len(want))*3/2)
		r.switchOn()
		u.Close(WaitForJobs)
		assert.True(t, string(want) == r.paper())
	})
}

const oneRead = 128 << 10

func TestRoomIsBoundedForASenderAndInAll(t *testing.T) {
	run(t, network, retry, func(t *testing.T, r *rig) {
		r.prepare = stuck
		fill := func(u *user) (n int) {
			for ; u.AwaitRoom(0); n += oneRead {
				u.Write(make([]byte, oneRead), stream.Open)
			}
			return n
		}
		first := r.user()
		total := fill(first)
		assert.Equal(t, 8<<20, total)
		for range 59 {
			total += fill(r.user())
		}
		assert.InDelta(t, 64<<20, total, 52*oneRead, "each of the last senders has one read")
		assert.True(t, r.user().send(label("small")).AwaitRoom(0))

		c := r.conn()
		c.set(func() { c.perCall = 0 })
		time.Sleep(time.Second)
		assert.True(t, first.AwaitRoom(0))
	})
}

func TestClientsThatSendOnceAndResetCannotFillTheMemory(t *testing.T) {
	run(t, network, retry, func(t *testing.T, r *rig) {
		r.down = errRefused
		for range 800 {
			u := r.user()
			u.Write(make([]byte, oneRead), stream.Done)
			u.Close(NoWait)
		}
		assert.LessOrEqual(t, r.cfg.Memory.used.Load(), int64(MaxMemory+maxOverdraft))
		assert.Positive(t, r.State().LostJobs)
	})
}

func TestAStopLosesAndCountsWhatIsQueued(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		r.down = errRefused
		r.user().send(label("one")).send(label("two")).Close(NoWait)
		b := r.user().send(label("three") + hostStatus)
		r.stop()
		assertTook(t, 0, r.Close)
		b.send(label("four"))
		assert.Equal(t, 4, r.State().LostJobs)
		assert.True(t, b.lost())
	})
}

func TestHowLongAClientThatHasClosedStays(t *testing.T) {
	for name, tt := range map[string]struct {
		isWire bool
		sent   string
		took   time.Duration
		heard  string
	}{
		"until a silence, as the printer may hang up": {sent: label("a"), took: 8 * time.Second, heard: "ok"},
		"not after a label on a wire":                 {isWire: true, sent: label("a")},
		"after text on a wire":                        {isWire: true, sent: "STATUS?", took: 8 * time.Second, heard: "ok"},
		"after a control byte":                        {isWire: true, sent: "\x05", took: 8 * time.Second, heard: "ok"},
		"for an answer":                               {isWire: true, sent: "~HI", took: 3200 * time.Millisecond, heard: "ok"},
	} {
		t.Run(name, func(t *testing.T) {
			traits := network
			traits.IsWire = tt.isWire
			run(t, traits, retry, func(t *testing.T, r *rig) {
				r.prepare = keepsOpen
				u := r.user().send(tt.sent)
				c := r.conn()
				time.AfterFunc(3*time.Second, func() { c.replies <- "ok" })
				assertTook(t, tt.took, func() { u.Close(WaitIfServed) })
				time.Sleep(time.Minute)
				assert.Equal(t, tt.heard, u.heard())
			})
		})
	}
}
