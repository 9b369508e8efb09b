package history

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

// sample is a faultless history. Alice runs two commands, prints, asks the printer
// and closes. Bob runs one, prints and hangs up, and then carries on with a batch.
type sample struct {
	history
	*slot
	alice, bob, bobAgain *conn
}

func newSample() *sample {
	h := &sample{history: history{
		settings: settings{busy: 3 * sec, idle: 30 * sec, resume: 10 * time.Minute, retry: 10 * time.Minute, think: 100 * ms},
		stopped:  time.Minute,
	}}
	h.slot = &slot{cards: []stay{{-sec, never}}}
	h.slots = []*slot{h.slot}
	h.alice = h.connect(0, 0, 4*sec)
	h.command(h.alice, 1, 1*sec, 1*sec, 1)
	h.command(h.alice, 2, 2*sec, 2*sec, 1)
	h.print(h.alice, item{3, kindJob, bitmap(3, 0)}, 2500*ms)
	h.print(h.alice, item{4, kindGetvar, `! U1 getvar "` + variable(4) + "\"\r\n"}, 2600*ms)
	h.alice.writes = append(h.alice.writes, message{2600 * ms, `"` + variable(4) + `"`})
	h.printouts[1].answers = []time.Duration{2600 * ms}
	h.alice.send(item{id: 5, kind: kindClose}, 3*sec)
	h.bob = h.connect(1, 4*sec, 6*sec)
	h.command(h.bob, 6, 5*sec, 5*sec, 2)
	h.print(h.bob, item{7, kindJob, label(7, "")}, 5500*ms)
	h.bobAgain = h.connect(1, 7*sec, 20*sec)
	h.command(h.bobAgain, 8, 8*sec, 8*sec, 2)
	h.command(h.bobAgain, 9, 8*sec, 8100*ms, 2)
	return h
}

func (h *sample) connect(app int, from, to time.Duration) *conn {
	c := &conn{app: app, address: fmt.Sprint(app), opened: from, fin: to, left: to, closed: to, reset: never, cutOff: never}
	h.conns = append(h.conns, c)
	return c
}

func (h *sample) command(c *conn, id int, came, ran time.Duration, powerUp int) {
	it := item{id, kindData, dataLine("", insVerify, id)}
	c.send(it, came)
	c.writes = append(c.writes, message{ran + h.think, frameFor(it, 0)})
	h.runs = append(h.runs, run{at: ran, id: id, powerUp: powerUp})
}

func (h *sample) print(c *conn, it item, at time.Duration) {
	c.send(it, at)
	h.printouts = append(h.printouts, printed(it.text, at))
}

func printed(text string, at time.Duration) *printout {
	all := progress{{at, len(text)}}
	return &printout{opened: at, text: []byte(text), received: len(text), taken: all, acked: all, dropped: never, broken: never, hungUp: never, ended: never, closed: at + 5*sec}
}

func (c *conn) send(it item, at time.Duration) {
	if at-c.lastInput >= quietTime {
		c.silences = append(c.silences, period{c.lastInput, at})
	}
	c.lastInput = at
	c.sent = append(c.sent, &sent{item: it, began: at, came: at, ended: at, arrived: len(it.text), batch: it.id})
}

// refuseFirstOfBatch gives 22 to the first line of Bob's batch, and has the second
// come and run a little after that.
func (h *sample) refuseFirstOfBatch() {
	h.bobAgain.writes[0].text = "\x15\x22"
	h.bobAgain.writes, h.bobAgain.sent, h.runs = h.bobAgain.writes[:1], h.bobAgain.sent[:1], h.runs[:4]
	h.command(h.bobAgain, 9, 8400*ms, 8400*ms, 3)
}

// swapBefore changes the card at a time, and has the later commands run on the new one.
func (h *sample) swapBefore(at time.Duration) {
	h.cards = []stay{{-sec, at - 10*ms}, {at, never}}
	for i, r := range h.runs {
		if r.at < at {
			continue
		}
		h.runs[i].card = 1
		for _, c := range h.conns {
			for j, w := range c.writes {
				c.writes[j].text = strings.Replace(w.text, response(0, insVerify, r.id), response(1, insVerify, r.id), 1)
			}
		}
	}
}

// refuseAll has no command run, and each get a NAK after a time.
func (h *sample) refuseAll(code byte, after time.Duration) {
	h.runs = nil
	for _, c := range h.conns {
		for i, w := range c.writes {
			if w.text[0] == ack {
				c.writes[i] = message{w.at + after, string([]byte{nak, code})}
			}
		}
	}
}

func TestTheCheckerPassesAFaultlessHistory(t *testing.T) {
	assert.Empty(t, check(&newSample().history).breaches)
}

var doctorings = map[rule]map[string]func(h *sample){
	ruleOnce: {
		"a command runs again":    func(h *sample) { h.runs = append(h.runs, h.runs[4]) },
		"a refused command runs":  func(h *sample) { h.bob.writes[0].text = "\x15\x20" },
		"a line in a bitmap runs": func(h *sample) { h.runs = append(h.runs, run{at: 9 * sec, id: 3, powerUp: 3}) },
		"it runs after its 22":    func(h *sample) { h.bob.writes[0].text, h.runs[2].at = "\x15\x22", 5150*ms },
	},
	ruleRightCard: {
		"a swap in a session":       func(h *sample) { h.swapBefore(1500 * ms) },
		"a swap after a hang-up":    func(h *sample) { h.swapBefore(6500 * ms) },
		"a swap while a line waits": func(h *sample) { h.bob.sent[0].came = 4 * sec; h.swapBefore(4500 * ms) },
	},
	ruleBatch: {
		"a line runs behind a 22": func(h *sample) { h.bobAgain.writes[0].text, h.runs[4].powerUp = "\x15\x22", 3 },
		"a slow batch goes on":    (*sample).refuseFirstOfBatch,
	},
	ruleRequireATR: {
		"a CT_DATA starts one": func(h *sample) { h.requireATR = true },
	},
	ruleWithdrawn: {
		"it runs when the card is free": func(h *sample) { h.bobAgain.fin, h.runs[4].at, h.bobAgain.writes[1].at = 9*sec, 10*sec, 10100*ms },
	},
	ruleCleanClose: {
		"a client that only prints is reset": func(h *sample) { h.connect(2, sec, 2*sec).reset = sec },
	},
	ruleNoWait: {
		"a label waits for an idle client": func(h *sample) { h.printouts[2] = printed(label(7, ""), 7*sec) },
	},
	ruleAsker: {
		"another client gets it":           func(h *sample) { h.bob.writes = append(h.bob.writes, h.alice.writes[2]) },
		"the gateway answers in its place": func(h *sample) { h.alice.writes[2] = message{6600 * ms, `"?"`} },
		"it comes twice":                   func(h *sample) { h.alice.writes = append(h.alice.writes, message{3 * sec, `"?"`}) },
	},
	ruleStale: {
		"it follows the gateway's answer": func(h *sample) {
			h.alice.writes[2], h.printouts[1] = message{5600 * ms, `"?"`}, printed(h.alice.sent[3].text, 6*sec)
		},
	},
	rulePrivate: {
		"another address carries on": func(h *sample) { h.bobAgain.address = "another" },
		"an older connection does":   func(h *sample) { h.bobAgain.opened = 5 * sec },
		"a successor does, too late": func(h *sample) { h.resume = sec },
		"a CT_CLOSE is ignored": func(h *sample) {
			h.bob.sent[1].kind = kindClose
		},
		"a successor's CT_CLOSE is ignored": func(h *sample) {
			h.connect(1, 6*sec, 7*sec).send(item{id: 10, kind: kindClose}, 6*sec)
		},
		"the card stays on": func(h *sample) { h.isLeftOn = true },
	},
	ruleSession: {
		"on a connection": func(h *sample) { h.runs[4].powerUp = 3 },
		"after a hang-up": func(h *sample) { h.runs[3].powerUp, h.runs[4].powerUp = 3, 3 },
	},
	ruleNoLeak: {
		"a line is printed":    func(h *sample) { h.printouts[0].text = []byte(h.alice.sent[0].text) },
		"a command is logged":  func(h *sample) { h.log = fmt.Sprintf("% X", command(insVerify, 1)) },
		"a response is logged": func(h *sample) { h.log = fmt.Sprintf("%x", response(0, insDebit, 1)) },
	},
	ruleWaiting: {
		"a command starts late": func(h *sample) { h.runs[4].at, h.bobAgain.writes[1].at = 11500*ms, 11600*ms },
	},
	ruleReset: {
		"the rest of a batch runs": func(h *sample) { h.bobAgain.reset = 8050 * ms },
	},
	ruleReplies: {
		"a stuck printer passes for ready": func(h *sample) {
			h.printouts[2].acked, h.printouts[2].closed = nil, never
			h.bobAgain.send(item{10, kindEscH, fixedTexts[kindEscH]}, 14*sec)
			h.bobAgain.writes = append(h.bobAgain.writes, message{17 * sec, "\x01"})
		},
		"two change places":              func(h *sample) { slices.Reverse(h.bobAgain.writes) },
		"one goes to another client":     func(h *sample) { h.bob.writes[0].text = h.alice.writes[0].text },
		"CT_CLOSE gets one":              func(h *sample) { h.alice.writes = append(h.alice.writes, message{3 * sec, "\x15\x10"}) },
		"an ACK is made up":              func(h *sample) { h.runs = h.runs[:4] },
		"an answer passes a reply":       func(h *sample) { h.alice.writes[1].at = 2700 * ms },
		"a refused question is sent too": func(h *sample) { h.alice.writes[2], h.printouts[1].answers = message{5600 * ms, `"?"`}, nil },
	},
	ruleProgress: {
		"all get 10":                func(h *sample) { h.refuseAll(0x10, 0) },
		"all get 16":                func(h *sample) { h.refuseAll(0x16, 0) },
		"all get 20":                func(h *sample) { h.refuseAll(0x20, 3*sec) },
		"all get 21":                func(h *sample) { h.refuseAll(0x21, 0) },
		"all get 22":                func(h *sample) { h.refuseAll(0x22, 0) },
		"all get 23":                func(h *sample) { h.refuseAll(0x23, 0) },
		"a line gets no reply":      func(h *sample) { h.runs, h.bobAgain.writes = h.runs[:3], nil },
		"a question gets no answer": func(h *sample) { h.alice.writes = h.alice.writes[:2] },
		"the printer is not asked":  func(h *sample) { h.alice.writes[2].text, h.printouts = `"?"`, slices.Delete(h.printouts, 1, 2) },
		"a free card is withheld":   func(h *sample) { h.runs[4].at, h.bobAgain.writes[1].at = 9*sec, 9100*ms },
		"a client is cut off":       func(h *sample) { h.alice.cutOff = 4 * sec },
	},
	ruleWholeJobs: {
		"one is printed again": func(h *sample) { h.printouts = append(h.printouts, h.printouts[2]) },
		"one is inside another": func(h *sample) {
			h.printouts[0].text = slices.Insert(h.printouts[0].text, 50, h.printouts[2].text...)
			h.printouts = h.printouts[:2]
		},
		"a byte is missing": func(h *sample) { h.printouts[0].text = slices.Delete(h.printouts[0].text, 50, 51) },
	},
	rulePrintOrder: {
		"two change places": func(h *sample) { slices.Reverse(h.printouts) },
	},
	ruleLostJobs: {
		"one is lost for no cause": func(h *sample) { h.printouts, h.lostJobs = h.printouts[:2], 1 },
		"a loss is not counted": func(h *sample) {
			h.printouts[2].acked, h.printouts[2].received, h.printouts[2].dropped = nil, 45, 6*sec
		},
		"a cut label is not counted": func(h *sample) { h.bob.sent[1].kind, h.bob.fin, h.bob.reset = kindHalfJob, never, 6*sec },
		"a question is counted":      func(h *sample) { h.printouts[1].acked, h.printouts[1].dropped, h.lostJobs = nil, 3*sec, 1 },
		"a printed one is counted":   func(h *sample) { h.lostJobs = 1 },
		"one is not tried again": func(h *sample) {
			h.printouts, h.lostJobs, h.outages = h.printouts[:2], 1, []downtime{{period{5 * sec, 15 * sec}, true}}
		},
	},
}

func TestTheCheckerFindsEachDoctoring(t *testing.T) {
	for broken, ways := range doctorings {
		for name, doctor := range ways {
			h := newSample()
			doctor(h)
			v := check(&h.history)
			assert.True(t, v.breaks(broken), "%s: %s\n%s", broken, name, v)
		}
	}
}
