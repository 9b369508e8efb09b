package printer

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/printer/link"
)

func TestAQuestionHoldsThePrinterUntilItsAnswerOrItsTimeOut(t *testing.T) {
	for question, answer := range map[string]string{status: "\x00", getvar: `"x"`, hostStatus: hostAnswer, tillStatus: "\x12", "~HI": "model"} {
		onBoth(t, func(t *testing.T, r *rig) {
			asker, other := r.user().send(question), r.user().send(label("a"))
			time.Sleep(1600 * time.Millisecond)
			require.Equal(t, question, r.paper())
			r.conn().say(answer)
			if question == "~HI" {
				time.Sleep(answerGap) // nothing else ends its answer
			}
			require.Equal(t, question+label("a"), r.paper())
			assert.Equal(t, []string{answer, ""}, []string{asker.heard(), other.heard()})

			asker.send(question)
			other.send(label("b"))
			time.Sleep(answerWithin)
			assert.Equal(t, question+label("a")+question+label("b"), r.paper())
		})
	}
}

func TestAQuestionThatThePrinterIgnoresHoldsItOnlyOnce(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		poller := r.user()
		isHeld := func(text string) bool {
			time.Sleep(answerWithin)
			poller.send(hostStatus)
			r.user().send(label(text)).Close(NoWait)
			time.Sleep(answerGap)
			return !strings.Contains(r.paper(), label(text))
		}
		assert.True(t, isHeld("a"))
		assert.False(t, isHeld("b"))
		assert.False(t, isHeld("c"))

		time.Sleep(time.Minute)
		poller.send(hostStatus)
		r.conn().say(hostAnswer)
		assert.Equal(t, hostAnswer, poller.heard())
		assert.True(t, isHeld("d"), "now it is known to answer")
	})
}

func TestAQuestionThatWentWithTheLinkDoesNotCountAsIgnored(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		poller := r.user().send(hostStatus)
		r.conn().failed <- errReset
		time.Sleep(time.Minute)
		poller.send(hostStatus)
		r.user().send(label("a"))
		time.Sleep(time.Second)
		assert.Equal(t, hostStatus+hostStatus, r.paper())
	})
}

func TestAQuestionForAPrinterThatIsOffLeavesNoTrace(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		r.down = errRefused
		u := r.user().send(status + getvar)
		time.Sleep(moment)
		assert.Equal(t, `down"?"`, u.heard())
		u.send(hostStatus).send("\r\n" + tillStatus)
		assert.Zero(t, r.State().QueuedJobs+r.State().QueuedBytes)
		time.Sleep(reachWithin)
		u.send(label("a"))
		r.switchOn()
		assert.Equal(t, label("a"), r.paper())
		assert.Zero(t, r.State().LostJobs)
	})
}

func TestAPollerAfterAReceiptPrintsNothingLater(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		r.down = errRefused
		till := r.user().send("receipt\n")
		for range 20 {
			till.send(tillStatus)
			time.Sleep(2 * time.Second)
		}
		time.Sleep(reachWithin)
		r.switchOn()
		assert.Equal(t, "receipt\n", r.paper())
	})
}

func TestASettingIsKeptThoughItsAnswerIsNot(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		r.down = errRefused
		u := r.user().send(setting).send(label("a"))
		time.Sleep(time.Minute)
		r.switchOn()
		assert.Equal(t, setting+label("a"), r.paper())
		r.conn().say(`{"tone":"40"}`)
		assert.Equal(t, `{"tone":null}`, u.heard())

		u.send(setting)
		r.conn().say(`{"tone":"40"}`)
		assert.Equal(t, `{"tone":null}{"tone":"40"}`, u.heard())
	})
}

func TestAReplyIsDroppedOnlyIfTheQueueHeldItsCauseBack(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		r.down = errRefused
		u := r.user().send("STATUS?")
		time.Sleep(10 * time.Second)
		r.switchOn()
		r.conn().say("stale")
		u.send("STATUS?")
		time.Sleep(9 * time.Minute)
		r.conn().say("slow")
		assert.Equal(t, "slow", u.heard())
	})
}

func TestAPollerDoesNotTakeTheReplyToAClosedClientsText(t *testing.T) {
	run(t, wire, retry, func(t *testing.T, r *rig) {
		u := r.user().send("STATUS?")
		u.EndInput()
		poller := r.user().send(status)
		time.Sleep(500 * time.Millisecond)
		r.conn().say("\x10")
		time.Sleep(answerGap)
		r.conn().say("\x00")
		assert.Equal(t, []string{"\x10", "\x00"}, []string{u.heard(), poller.heard()})
	})
}

func TestASwipeGoesToItsAsker(t *testing.T) {
	const tracks = "T1:secret\r\n"
	t.Run("past another's questions and its own", func(t *testing.T) {
		onBoth(t, func(t *testing.T, r *rig) {
			app := r.user().send(swipe + status)
			r.conn().say("\x00")
			other := r.user().send(status)
			time.Sleep(9 * time.Second)
			r.conn().say(tracks)
			assert.Equal(t, []string{"\x00" + tracks, "busy"}, []string{app.heard(), other.heard()})
		})
	})
	t.Run("or to nobody", func(t *testing.T) {
		run(t, wire, retry, func(t *testing.T, r *rig) {
			r.user().send(swipe).Close(NoWait)
			other := r.user().send(getvar)
			r.conn().say(`"x"`)
			r.conn().say(tracks)
			assert.Equal(t, `"x"`, other.heard())
		})
	})
	t.Run("unless it has given up", func(t *testing.T) {
		for _, giveUp := range []func(*user){(*user).EndInput, func(u *user) { u.send("! U1 MCR-CAN\r\n") }} {
			onBoth(t, func(t *testing.T, r *rig) {
				giveUp(r.user().send(swipe))
				r.user().send(status)
				assert.True(t, strings.HasSuffix(r.paper(), status))
			})
		}
	})
	t.Run("though a job does not wait for ever", func(t *testing.T) {
		run(t, wire, retry, func(t *testing.T, r *rig) {
			app, other := r.user().send("! U1 MCR 800 T1\r\n"), r.user().send(label("a"))
			time.Sleep(maxHold)
			assert.Contains(t, r.paper(), label("a"))
			r.conn().say(tracks)
			assert.Equal(t, []string{tracks, ""}, []string{app.heard(), other.heard()})
		})
	})
}

func TestAQuestionsTimeCountsFromTheAnswerBeforeIt(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		u, want := r.user().send(strings.Repeat(getvar+getName, 50)), ""
		for i := range 50 {
			time.Sleep(time.Second)
			r.conn().say(fmt.Sprintf(`"%d"`, i))
			want += fmt.Sprintf(`"%d""GW"`, i)
		}
		assert.Equal(t, want, u.heard())

		u.send(strings.Repeat(getvar, 50))
		time.Sleep(answerWithin)
		assert.Equal(t, want+strings.Repeat(`"?"`, 50), u.heard(), "but not from one of the gateway's")
	})
}

func TestAnswersInOtherWaysThanExpected(t *testing.T) {
	for name, tt := range map[string]struct{ sent, said, want string }{
		"one is skipped":        {hostStatus + getName + getvar, `"x"`, `"GW""x"`},
		"of another form":       {getvar + getName, "x", `x"GW"`},
		"run together":          {getvar + getvar, "xy", "xy"},
		"cut short":             {hostStatus + getName, "\x02a\x03", "\x02a\x03\"GW\""},
		"with line ends":        {getvar + getvar, "\"x\"\r\n\"y\"\r\n", "\"x\"\r\n\"y\"\r\n"},
		"one for two questions": {getvar + status, `"x"`, `"x"busy`},
	} {
		t.Run(name, func(t *testing.T) {
			onBoth(t, func(t *testing.T, r *rig) {
				u := r.user().send(tt.sent)
				r.conn().say(tt.said)
				time.Sleep(time.Minute)
				assert.Equal(t, tt.want, u.heard())
			})
		})
	}
}

func TestAClientMayAskAgainAtOnceAfterAnAnswerOfNoForm(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		u := r.user().send("~HI")
		r.conn().say("model")
		u.send(getvar + getName)
		r.conn().say(`"x"`)
		assert.Equal(t, `model"x""GW"`, u.heard())
	})
}

func TestAnAnswerOfNoFormIsKeptApartFromTheNext(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		u := r.user().send("~HI" + hostStatus + getName)
		r.conn().say("model")
		require.Equal(t, "~HI", r.paper())
		time.Sleep(answerGap)
		r.conn().say(hostAnswer)
		assert.Equal(t, "model"+hostAnswer+`"GW"`, u.heard())
	})
}

func TestAnIgnoredQuestionSilencesNoOther(t *testing.T) {
	for _, ignored := range []string{"~HI", getvar} {
		run(t, wire, retry, func(t *testing.T, r *rig) {
			r.user().send(ignored)
			time.Sleep(6 * time.Second)
			other := r.user().send(status)
			r.conn().say("\x04")
			assert.Equal(t, "\x04", other.heard())
		})
	}
}

func TestALineEndSharesTheFateOfItsQuestion(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		u := r.user().send(strings.TrimSuffix(getvar, "\n"))
		r.user().send(label("b"))
		u.send("\n")
		require.Equal(t, getvar, r.paper())
		r.conn().say(`"x"`)

		holder := r.user().send("^XA^FD")
		u.send("^ee\r")
		time.Sleep(reachWithin)
		u.send("\n")
		holder.send("^XZ")
		assert.Equal(t, getvar+label("b")+"^XA^FD^XZ", r.paper())
	})
}

func TestALinkThatSensesNoPaperIsAsGoodAsDown(t *testing.T) {
	for _, traits := range []link.Traits{wire, oneWay} {
		run(t, traits, retry, func(t *testing.T, r *rig) {
			r.prepare = func(c *fakeConn) { c.hasNoPaper, c.holds = true, true }
			r.user().send(label("a"))
			other := r.user().send(status)
			time.Sleep(reachWithin)
			assert.Equal(t, "down", other.heard())
		})
	}
}

func TestAQuestionBehindData(t *testing.T) {
	t.Run("another's", func(t *testing.T) {
		onBoth(t, func(t *testing.T, r *rig) {
			holder, u := r.user().send("^XA^FD"), r.user().send(hostStatus+status)
			time.Sleep(reachWithin)
			assert.Equal(t, "busy", u.heard())
			holder.send("^XZ")
			assert.Equal(t, "^XA^FD^XZ", r.paper())
		})
	})
	t.Run("its own, which the printer takes slowly", func(t *testing.T) {
		onBoth(t, func(t *testing.T, r *rig) {
			r.prepare = func(c *fakeConn) { c.perCall = 1 }
			job := label(strings.Repeat("x", 60))
			u := r.user().send(job + hostStatus)
			time.Sleep(20 * time.Second)
			assert.Equal(t, job+hostStatus, r.paper())
			r.conn().say(hostAnswer)
			assert.Equal(t, hostAnswer, u.heard())
		})
	})
	t.Run("that the printer has stopped taking", func(t *testing.T) {
		for _, stall := range []func(*fakeConn){stuck, holding} {
			onBoth(t, func(t *testing.T, r *rig) {
				r.prepare = stall
				u := r.user().send(label("a") + status)
				time.Sleep(8 * time.Second)
				u.send(status)
				other := r.user().send(status)
				time.Sleep(reachWithin)
				assert.Equal(t, []string{"busydown", "down"}, []string{u.heard(), other.heard()})
				assert.NotContains(t, r.paper(), status)
			})
		}
	})
}

func TestInTheMiddleOfAnUnknownFormatAQuestionIsData(t *testing.T) {
	job := "<" + status + tillStatus + ">" + strings.Repeat(status, 1000) + ">"
	onBoth(t, func(t *testing.T, r *rig) {
		r.down = errRefused
		u := r.user().send(job[:3])
		time.Sleep(moment)
		u.send(job[3:])
		time.Sleep(time.Minute)
		r.switchOn()
		assert.Equal(t, job, r.paper())
		assert.Empty(t, u.heard())
	})
}

func TestTheAnswerToAQuestionInDataGoesToItsAsker(t *testing.T) {
	run(t, wire, retry, func(t *testing.T, r *rig) {
		till := r.user().send("receipt\r\n" + tillStatus + "half a ")
		r.user().send(label("b"))
		r.conn().say("\x12")
		till.send("line\r\n" + hostStatus + label("a"))
		poller := r.user().send(getvar)
		time.Sleep(answerGap)
		require.Equal(t, "receipt\r\n"+tillStatus+"half a line\r\n"+hostStatus+label("a")+label("b")+getvar, r.paper())
		r.conn().say(hostAnswer + `"1"`)
		assert.Equal(t, "\x12"+hostAnswer, till.heard())
		assert.Equal(t, `"1"`, poller.heard())
	})
}

func TestALateAnswerDoesNotEndAnothersText(t *testing.T) {
	run(t, wire, retry, func(t *testing.T, r *rig) {
		r.user().send(hostStatus)
		time.Sleep(answerWithin + moment)
		till := r.user().send("half a ")
		r.user().send(label("b"))
		r.conn().say(hostAnswer)
		till.send("line\r\n").Close(NoWait)
		assert.Equal(t, hostStatus+"half a line\r\n"+label("b"), r.paper())
	})
}

func TestAQuestionWaitsForTheAnswerToASettingThatWasKept(t *testing.T) {
	const ask = `{}{"tone":null}`
	run(t, wire, retry, func(t *testing.T, r *rig) {
		r.down = errRefused
		r.user().send(setting)
		time.Sleep(time.Minute)
		r.switchOn()
		u := r.user().send(ask + label("a"))
		r.conn().say(`{"tone":"40"}`)
		r.conn().say(`{"tone":40}`)
		assert.Equal(t, setting+ask+label("a"), r.paper())
		assert.Equal(t, `{"tone":40}`, u.heard())
	})
}

func TestALateAnswerReachesItsAskerOrNobody(t *testing.T) {
	for question, tt := range map[string]struct{ answer, heard string }{getvar: {`"late"`, `"?"`}, hostStatus: {hostAnswer, hostAnswer}} {
		onBoth(t, func(t *testing.T, r *rig) {
			r.prepare = keepsOpen
			a := r.user().send(question)
			first := r.conn()
			time.Sleep(answerWithin + time.Second)
			b := r.user().send(label("b") + getvar)
			time.Sleep(time.Second)
			first.say(tt.answer)
			r.conn().say(`"ok"`)
			assert.Equal(t, []string{tt.heard, `"ok"`}, []string{a.heard(), b.heard()})
		})
	}
}

func TestAnAnswerThatNeverComesShiftsNoOther(t *testing.T) {
	for traits, wait := range map[link.Traits]time.Duration{network: answerWithin, wire: answerWithin + lateAnswerTimeout} {
		run(t, traits, retry, func(t *testing.T, r *rig) {
			u := r.user().send(status)
			time.Sleep(wait)
			u.send(status)
			r.conn().say("\x04")
			assert.Equal(t, "busy\x04", u.heard())
		})
	}
}

func TestNoJobWaitsBehindAQuestionThatCannotBeSent(t *testing.T) {
	run(t, wire, retry, func(t *testing.T, r *rig) {
		poller := r.user().send(status)
		time.Sleep(answerWithin)
		poller.send(status)
		r.user().send(label("a"))
		assert.Equal(t, status+label("a"), r.paper())
		assert.Equal(t, "busybusy", poller.heard())
	})
}

func TestTheGatewayAnswersForAOneWayLink(t *testing.T) {
	for _, traits := range []link.Traits{oneWay, spooler} {
		run(t, traits, retry, func(t *testing.T, r *rig) {
			u := r.user().send(label("a") + hostStatus + status + setting + getvar)
			assert.Equal(t, `ready{"tone":null}"?"`, u.heard())
			assert.Equal(t, label("a")+setting, r.paper())

			c := r.conn()
			c.set(func() { c.hasNoPaper = true })
			r.set(func() { r.prepare = func(c *fakeConn) { c.hasNoPaper = true } })
			till := r.user().send("receipt\n" + status)
			time.Sleep(answerGap)
			assert.Equal(t, "down", till.heard())
		})
	}
}

func TestQuestionsAreBounded(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		u := r.user()
		assertTook(t, answerWithin, func() { u.send(strings.Repeat(status, maxQuestions+1)) })
		assert.Equal(t, strings.Repeat("busy", maxQuestions), u.heard())
	})
}

func TestAnAnswerThatRunsTogetherWithAReplyToTextIsNotGivenAgain(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		u := r.user().send("HOW ARE YOU\r\n" + getvar)
		r.conn().say(`WELL"x"`)
		time.Sleep(time.Second)
		u.send(getvar)
		r.conn().say(`"y"`)
		time.Sleep(2 * answerWithin)
		assert.Equal(t, `WELL"x""y"`, u.heard())
	})
}

func TestAQuestionsTimeCountsFromAReplyToTextBeforeIt(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		u := r.user().send("HOW ARE YOU\r\n" + getvar)
		for _, reply := range []string{"WELL", `"x"`} {
			time.Sleep(reachWithin)
			r.conn().say(reply)
		}
		assert.Equal(t, `WELL"x"`, u.heard())

		u.send(getvar)
		for range 10 {
			time.Sleep(time.Second)
			r.conn().say(".")
		}
		assert.Contains(t, u.heard(), `"?"`, "a printer that goes on talking does not put the time off for ever")
	})
}

func TestALateAnswerIsDroppedThoughOneOfNoKnownFormIsOverdue(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		u := r.user().send("~HI")
		time.Sleep(answerWithin + time.Second)
		u.send(getvar)
		time.Sleep(answerWithin + time.Second)
		r.conn().say(`"x"`)
		assert.Equal(t, `"?"`, u.heard())
	})
}

func TestALineEndLongAfterAQuestionIsPrinted(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		u := r.user().send(hostStatus)
		r.conn().say(hostAnswer)
		time.Sleep(2 * maxHold)
		u.send("\nN\n")
		time.Sleep(time.Second)
		assert.Equal(t, hostStatus+"\nN\n", r.paper())
	})
}

func TestALateHostStatusIsNotTakenForPaperOut(t *testing.T) {
	run(t, wire, retry, func(t *testing.T, r *rig) {
		first := r.user().send(hostStatus)
		time.Sleep(answerWithin + time.Second)
		second := r.user().send(status)
		r.conn().say(hostAnswer + "\x00")
		assert.Equal(t, []string{hostAnswer, "\x00"}, []string{first.heard(), second.heard()})

		first.send(hostStatus) // which a printer without paper ignores
		time.Sleep(answerWithin + time.Second)
		second.send(status)
		r.conn().say("\x02")
		assert.Equal(t, "\x00\x02", second.heard())
	})
}

func TestAQuestionIsNotDroppedBehindAnswersThatRanTogether(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		u := r.user().send("~HI" + "~HB" + "! U1 getvar \"appl.name\"\r\n" + tillStatus)
		time.Sleep(2 * time.Second)
		r.conn().say("model, battery")
		time.Sleep(answerWithin - moment)
		require.Equal(t, "~HI~HB"+tillStatus, r.paper())
		time.Sleep(time.Second)
		assert.Equal(t, `model, battery"GW"`, u.heard())
	})
}

func TestAnAnswerThatWentByInADroppedOneIsReplaced(t *testing.T) {
	run(t, wire, retry, func(t *testing.T, r *rig) {
		r.user().send(status)
		time.Sleep(answerWithin + time.Second)
		u := r.user().send(getvar)
		r.conn().say(`ready"x"`)
		time.Sleep(answerWithin)
		assert.NotEmpty(t, u.heard())
	})
}
