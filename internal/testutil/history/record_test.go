package history

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
)

// never is the time of what has not happened. All times count from the start.
const never = time.Duration(math.MaxInt64 / 4)

// history is what could be seen from outside the gateway.
type history struct {
	settings
	conns     []*conn
	slots     []*slot     // by reader
	printouts []*printout // in the order of their connections
	outages   []downtime
	stopped   time.Duration
	log       string
	// isStoppedEarly says that the stop did not wait for clients and the printer.
	isStoppedEarly bool
}

// slot is what happened at one reader.
type slot struct {
	cards           []stay // by number
	wasOnWhenPulled []bool // by number
	runs            []run
	lostJobs        int  // by the gateway's count
	isLeftOn        bool // the card, after the stop
}

type period struct{ from, to time.Duration }

func (p period) overlaps(from, to time.Duration) bool { return p.from <= to && from <= p.to }

// stay is a card's time in the slot.
type stay = period

// downtime is a time in which the printer was stalled or off.
type downtime struct {
	period
	isOff bool
}

// conn is a client's connection.
type conn struct {
	app, visit int
	address    string
	reader     int
	path       path
	opened     time.Duration
	sent       []*sent
	writes     []message // the gateway's, even if the client had gone
	// silences are the times of at least quietTime without input, and lastInput is
	// the start of the last.
	silences  []period
	lastInput time.Duration
	// When the client's FIN and reset came, and when it stopped reading.
	fin, reset, left time.Duration
	meantReset       bool
	// When the gateway closed the connection, and when it reset it.
	closed, cutOff time.Duration
}

func (c *conn) String() string { return fmt.Sprintf("app %d.%d", c.app, c.visit) }

func (c *conn) isSerial() bool { return c.path.byteTime > 0 }

// hungUp is when the client's input ended.
func (c *conn) hungUp() time.Duration { return min(c.fin, c.reset, c.cutOff, c.closed) }

// sent is an item, and when its first and last byte reached the gateway's socket.
type sent struct {
	item
	began, came time.Duration
	ended       time.Duration // later than came by the LF of a CRLF
	arrived     int           // bytes
	// batch is the same for items that the client sent without a pause.
	batch int
}

// isCut reports whether the input ended inside the item.
func (s *sent) isCut() bool { return s.began != never && s.ended == never }

type message struct {
	at   time.Duration
	text string
}

// run is a command that a card ran.
type run struct {
	at       time.Duration
	id, card int
	// powerUp counts the card's resets. A verified PIN lasts as long as this does.
	powerUp int
}

// printout is one connection to the printer, or one opening of its wire.
type printout struct {
	opened   time.Duration
	text     []byte // all that the link took from the gateway
	received int    // how much of it the printer got
	// When the link took the bytes, and when it reported them as delivered.
	taken, acked progress
	answers      []time.Duration // when each was all at the gateway
	dropped      time.Duration   // by the printer, while the gateway had it open
	// When the printer's reset and its FIN came.
	broken, hungUp time.Duration
	// When the gateway said that nothing follows, and when it closed the link.
	ended, closed time.Duration
}

// progress says when a count of bytes grew.
type progress []step

type step struct {
	at    time.Duration
	total int
}

func (p *progress) add(at time.Duration, n int) {
	if len(*p) > 0 {
		n += (*p)[len(*p)-1].total
	}
	*p = append(*p, step{at, n})
}

func (p progress) find(total int) (int, bool) {
	return slices.BinarySearchFunc(p, total, func(s step, total int) int { return s.total - total })
}

// reached is when the count first was at least total, or never.
func (p progress) reached(total int) time.Duration {
	if i, _ := p.find(total); i < len(p) {
		return p[i].at
	}
	return never
}

func (p progress) totalAt(at time.Duration) (total int) {
	for _, s := range p {
		if s.at <= at {
			total = s.total
		}
	}
	return total
}

// timeline is events in words.
type timeline []message

func (t *timeline) add(at time.Duration, format string, args ...any) {
	if at != never {
		*t = append(*t, message{at, fmt.Sprintf(format, args...)})
	}
}

func (c *conn) tell(t *timeline) {
	t.add(c.opened, "%s connects from %s to reader %d (%s)", c, c.address, c.reader, c.path)
	for _, s := range c.sent {
		if s.began != s.came {
			t.add(s.began, "%s begins %s, of which %d bytes come", c, s.item, s.arrived)
		}
		t.add(s.came, "%s sends %s", c, s.item)
	}
	for _, w := range c.writes {
		t.add(w.at, "%s is sent %+q", c, w.text)
	}
	t.add(c.fin, "%s sends FIN", c)
	t.add(c.reset, "%s resets", c)
	t.add(c.left, "%s has left", c)
	t.add(c.closed, "%s is closed", c)
	t.add(c.cutOff, "%s is cut off", c)
}

func (s *slot) tell(t *timeline, reader int) {
	for number, card := range s.cards {
		t.add(card.from, "card %d goes into reader %d", number, reader)
		t.add(card.to, "card %d comes out of reader %d", number, reader)
	}
	for _, r := range s.runs {
		t.add(r.at, "card %d of reader %d runs #%d in power-up %d", r.card, reader, r.id, r.powerUp)
	}
}

func (p *printout) tell(t *timeline, number int) {
	t.add(p.opened, "link %d opens, and the printer gets %d of its %d bytes", number, p.received, len(p.text))
	from := 0
	for _, s := range p.taken {
		if text := string(p.text[from:s.total]); strings.Trim(text, blankPixels[:1]) != "" {
			t.add(s.at, "link %d takes %+.60q", number, text)
		}
		from = s.total
	}
	t.add(p.acked.reached(max(1, len(p.text))), "link %d has delivered all", number)
	for _, at := range p.answers {
		t.add(at, "link %d brings an answer", number)
	}
	t.add(p.dropped, "link %d is dropped by the printer", number)
	t.add(p.broken, "link %d fails", number)
	t.add(p.ended, "link %d is ended", number)
	t.add(p.hungUp, "link %d brings the printer's FIN", number)
	t.add(p.closed, "link %d is closed", number)
}

// String lists the events in the order of their times.
func (h *history) String() string {
	var t timeline
	for _, c := range h.conns {
		c.tell(&t)
	}
	for reader, s := range h.slots {
		s.tell(&t, reader)
		t.add(h.stopped, "reader %d stops, and counts %d lost jobs", reader, s.lostJobs)
	}
	for number, p := range h.printouts {
		p.tell(&t, number)
	}
	for _, o := range h.outages {
		t.add(o.from, "printer fails (off: %t)", o.isOff)
		t.add(o.to, "printer is back")
	}
	slices.SortStableFunc(t, func(a, b message) int { return cmp.Compare(a.at, b.at) })
	text := fmt.Appendf(nil, "busy %s, idle %s, resume %s, retry %s, require ATR %t, TLS %t\n%s, paced %t, T=0 %t, think %s, mute every %d\n%s\n",
		h.busy, h.idle, h.resume, h.retry, h.requireATR, h.usesTLS, h.hardware, h.isPaced, h.isT0, h.think, h.muteEvery, h.printer)
	for _, e := range t {
		text = fmt.Appendf(text, "%10.6f %s\n", e.at.Seconds(), e.text)
	}
	return string(text)
}
