package history

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"time"
)

const ms = time.Millisecond

// plan is all that happens to the gateway in one history.
type plan struct {
	settings
	apps    []app
	swaps   []swap
	outages []outage
	// stopAt is when the gateway is stopped. Zero is after all else is over.
	stopAt time.Duration
}

type settings struct {
	busy, idle    time.Duration
	resume, retry time.Duration // zero is off
	think         time.Duration // a card's time over each command
	isPaced       bool          // bytes take their time on the reader's line
	muteEvery     int           // a card hangs after each command whose number this divides
	printerBuffer int
	printerCloses bool // after each job
}

// app is a program that makes one connection after another.
type app struct {
	address string
	visits  []visit
}

type visit struct {
	pause     time.Duration
	roundTrip time.Duration
	writes    []write
	ending    ending
	onTimeout ending
}

type ending uint8

const (
	closes     ending = iota
	halfCloses        // and reads to the end, as "nc -N" does
	resets
)

// write sends items, in two parts if cutAt is not zero, and waits for the replies.
type write struct {
	pause    time.Duration
	items    []item
	cutAt    int
	cutFor   time.Duration
	patience time.Duration // zero does not wait
}

// swap empties the slot for a time, and puts in a new card.
type swap struct{ pause, emptyFor time.Duration }

type outage struct {
	pause, lasts time.Duration
	state        printerState
}

// planner draws a plan. Each plan has its own mix of items, so that some are
// dense in what would be rare in an even mix.
type planner struct {
	*rand.Rand
	mix    []kind
	lastID int
}

func oneOf[T any](p *planner, values ...T) T { return values[p.IntN(len(values))] }

func (p *planner) oneIn(n int) bool { return p.IntN(n) == 0 }

// about returns a time between half of one of the limits and all of it.
func (p *planner) about(limits ...time.Duration) time.Duration {
	limit := oneOf(p, limits...)
	return limit - time.Duration(p.Int64N(int64(limit/2)+1))
}

func newPlan(seed uint64) plan {
	p := &planner{Rand: rand.New(rand.NewPCG(seed, 0)), mix: []kind{kindData, kindData, kindData}}
	for _, k := range []kind{kindATR, kindClose, kindClose, kindInvalid, kindJob, kindJob, kindJob, kindEscV, kindEscH, kindGetvar, kindJSON, kindName} {
		if p.oneIn(2) {
			p.mix = append(p.mix, k)
		}
	}
	pl := plan{settings: settings{
		busy:          oneOf(p, 3*time.Second, 3*time.Second, time.Second),
		idle:          oneOf(p, 30*time.Second, 2*time.Second),
		resume:        oneOf(p, 10*time.Minute, 10*time.Minute, 4*time.Second, 0),
		retry:         oneOf(p, 10*time.Minute, 10*time.Minute, 5*time.Second, 0),
		think:         oneOf(p, 0, 30*ms, 300*ms, 1200*ms),
		isPaced:       p.oneIn(4),
		muteEvery:     oneOf(p, 0, 0, 0, 0, 7),
		printerBuffer: oneOf(p, 32, 1<<10, 64<<10),
		printerCloses: p.oneIn(8),
	}}
	addresses := oneOf(p, 1, 3, 200, 200)
	for range 1 + p.IntN(4) {
		pl.apps = append(pl.apps, p.app(fmt.Sprintf("127.0.1.%d", 1+p.IntN(addresses))))
	}
	for range p.IntN(3) {
		pl.swaps = append(pl.swaps, swap{p.about(500*ms, 2*time.Second, 8*time.Second), p.about(0, 100*ms, 600*ms, 600*ms, 3*time.Second)})
	}
	for range p.IntN(3) {
		state := oneOf(p, stalled, stalled, refusing, unreachable)
		pl.outages = append(pl.outages, outage{p.about(0, time.Second, 5*time.Second), p.about(100*ms, 3*time.Second, 12*time.Second), state})
	}
	if p.oneIn(10) {
		pl.apps = append(pl.apps, p.labelRun(pl.apps[0].address))
	}
	if p.oneIn(200) {
		p.addFlood(&pl)
	}
	if p.oneIn(10) {
		pl.stopAt = p.about(2*time.Second, 8*time.Second)
	}
	return pl
}

func (p *planner) app(address string) app {
	a := app{address: address}
	for range 1 + p.IntN(5) {
		v := visit{
			pause:     p.about(0, 0, 10*ms, 400*ms, 2*time.Second, 6*time.Second),
			roundTrip: p.about(0, 2*ms),
			ending:    oneOf(p, closes, closes, halfCloses, halfCloses, resets),
			onTimeout: oneOf(p, closes, resets),
		}
		for range oneOf(p, 1, 1, 2, 4) {
			v.writes = append(v.writes, p.write())
		}
		if p.oneIn(8) {
			v.writes = append(v.writes, write{items: []item{p.unfinishedItem()}})
		}
		a.visits = append(a.visits, v)
	}
	return a
}

// labelRun connects, sends a label and closes, again and again without a pause.
func (p *planner) labelRun(address string) app {
	a := app{address: address, visits: make([]visit, 8)}
	for i := range a.visits {
		a.visits[i].writes = []write{{items: []item{p.item(kindJob)}}}
	}
	a.visits[0].pause = p.about(ms, 3*time.Second)
	return a
}

// addFlood has the first app start with a job that just overfills its queue, so that
// what follows may lie unread until the printer is back.
func (p *planner) addFlood(pl *plan) {
	pl.printerBuffer = 64 << 10
	pl.outages = []outage{{0, p.about(4*time.Second, 12*time.Second), refusing}}
	first, flood := &pl.apps[0].visits[0], item{kind: kindJob}
	flood.text = bitmap(flood.id, queueLimit+p.IntN(8<<10))
	first.writes = append([]write{{pause: ms, items: []item{flood}}}, first.writes...)
}

func (p *planner) write() write {
	w := write{
		pause:    p.about(ms, ms, ms, 100*ms, time.Second, 4*time.Second),
		patience: p.about(0, 200*ms, time.Second, 8*time.Second, 30*time.Second, 30*time.Second),
	}
	for range oneOf(p, 1, 1, 1, 2, 3, 5) {
		w.items = append(w.items, p.item(oneOf(p, p.mix...)))
	}
	if p.oneIn(4) {
		w.cutAt, w.cutFor = p.IntN(len(w.text())), p.about(ms, 400*ms)
	}
	return w
}

func (w write) text() string {
	var all strings.Builder
	for _, it := range w.items {
		all.WriteString(it.text)
	}
	return all.String()
}

func (p *planner) item(k kind) item {
	p.lastID++
	it := item{id: p.lastID, kind: k}
	lineEnd := oneOf(p, "\r\n", "\r\n", "\n")
	switch k {
	case kindData:
		it.text = dataLine(oneOf(p, "", "", "", "ASCII ", "DEBUG-ON "), oneOf[byte](p, insVerify, insDebit), it.id) + lineEnd
	case kindInvalid:
		it.text = dataLine("", insVerify, it.id) + "00" + lineEnd
	case kindJob:
		it.text = oneOf(p, jobForms...)(it.id)
	case kindEscV:
		it.text = escV
	case kindEscH:
		it.text = escH
	case kindGetvar:
		it.text = `! U1 getvar "` + variable(it.id) + "\"\r\n"
	case kindJSON:
		it.text = `{}{"` + variable(it.id) + `":null}`
	case kindName:
		it.text = "! U1 getvar \"appl.name\"\r\n"
	default:
		it.text = "! U1 S-CARD " + string(k) + lineEnd
	}
	return it
}

// unfinishedItem returns what can only be the last of a connection.
func (p *planner) unfinishedItem() item {
	it := p.item(oneOf(p, kindClose, kindData, kindJob))
	it.text = strings.TrimRight(it.text, "\r\n")
	switch it.kind {
	case kindData:
		it.kind = kindInvalid
	case kindJob:
		it.kind, it.text = kindHalfJob, strings.TrimSuffix(label(it.id, ""), "PRINT\r\n")
	}
	return it
}
