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
	cards     []stay // by number
	runs      []run
	printouts []*printout // in the order of their connections
	outages   []downtime
	stopped   time.Duration
	lostJobs  int // by the gateway's count
	log       string
	// isStoppedEarly says that the stop did not wait for clients and the printer.
	isStoppedEarly bool
	isLeftOn       bool // the card, after the stop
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
	opened     time.Duration
	sent       []*sent
	writes     []message // the gateway's, even if the client had gone
	// When the client's FIN and reset came, and when it stopped reading.
	fin, reset, left time.Duration
	// When the gateway closed the connection, and when it reset it.
	closed, cutOff time.Duration
}

func (c *conn) String() string { return fmt.Sprintf("app %d.%d", c.app, c.visit) }

// hungUp is when the client's input ended.
func (c *conn) hungUp() time.Duration { return min(c.fin, c.reset, c.cutOff, c.closed) }

// sent is an item, and when its first and last byte reached the gateway's socket.
type sent struct {
	item
	began, came time.Duration
}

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

// printout is one connection to the printer.
type printout struct {
	opened time.Duration
	text   []byte        // all that the printer acknowledged
	broken time.Duration // when the printer reset it, if the gateway still had it open
	// dropped counts the bytes that the printer then had not read.
	dropped int
}

// String lists the events in the order of their times.
func (h *history) String() string {
	var events []message
	add := func(at time.Duration, format string, args ...any) {
		if at != never {
			events = append(events, message{at, fmt.Sprintf(format, args...)})
		}
	}
	for _, c := range h.conns {
		add(c.opened, "%s connects from %s", c, c.address)
		for _, s := range c.sent {
			add(s.came, "%s sends %s", c, s.item)
		}
		for _, w := range c.writes {
			add(w.at, "%s is sent %+q", c, w.text)
		}
		add(c.fin, "%s sends FIN", c)
		add(c.reset, "%s resets", c)
		add(c.left, "%s has left", c)
		add(c.closed, "%s is closed", c)
		add(c.cutOff, "%s is cut off", c)
	}
	for number, card := range h.cards {
		add(card.from, "card %d goes in", number)
		add(card.to, "card %d comes out", number)
	}
	for _, r := range h.runs {
		add(r.at, "card %d runs #%d in power-up %d", r.card, r.id, r.powerUp)
	}
	for _, p := range h.printouts {
		add(p.opened, "printer is called, and gets %+.300q", strings.ReplaceAll(string(p.text), blankPixels, ""))
		add(p.broken, "printer resets, with %d bytes unread", p.dropped)
	}
	for _, o := range h.outages {
		add(o.from, "printer fails (off: %t)", o.isOff)
		add(o.to, "printer is back")
	}
	add(h.stopped, "gateway stops, and counts %d lost jobs", h.lostJobs)
	slices.SortStableFunc(events, func(a, b message) int { return cmp.Compare(a.at, b.at) })
	text := fmt.Appendf(nil, "busy %s, idle %s, resume %s, retry %s, think %s, paced %t, printer buffer %d, printer closes %t\n",
		h.busy, h.idle, h.resume, h.retry, h.think, h.isPaced, h.printerBuffer, h.printerCloses)
	for _, e := range events {
		text = fmt.Appendf(text, "%10.6f %s\n", e.at.Seconds(), e.text)
	}
	return string(text)
}
