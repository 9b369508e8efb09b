package history

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"time"
)

const ms, sec = time.Millisecond, time.Second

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
	requireATR    bool
	usesTLS       bool
	hardware      hardware
	isPaced       bool // bytes take their time on the reader's line
	isT0          bool
	think         time.Duration // a card's time over each command
	muteEvery     int           // a card hangs after each command whose number this divides
	printer       printerModel
}

// hardware is the readers, which share the printer.
type hardware string

const (
	oneDrive  hardware = "a CHIPDRIVE"
	twoDrives hardware = "two CHIPDRIVEs"
	twoSlots  hardware = "both slots of a GemCore"
)

func (h hardware) readers() int {
	if h == oneDrive {
		return 1
	}
	return 2
}

// app is a program that makes one connection after another. On a serial line, all
// its visits are one.
type app struct {
	address string
	reader  int
	path    path
	visits  []visit
}

type visit struct {
	pause     time.Duration
	writes    []write
	ending    ending
	onTimeout ending
}

type ending uint8

const (
	closes     ending = iota
	halfCloses        // and reads to the end, as "nc -N" does
	resets
	carriesOn
)

// write sends items, and waits for the replies. The items go one by one if gap is
// set, or else in two parts if cutAt is.
type write struct {
	pause    time.Duration
	items    []item
	gap      time.Duration
	cutAt    int
	cutFor   time.Duration
	patience time.Duration // zero does not wait
}

// swap empties a slot for a time, and puts in a new card.
type swap struct {
	reader          int
	pause, emptyFor time.Duration
}

type outage struct {
	pause, lasts time.Duration
	state        printerState
}

// planner draws a plan. Each plan has its own mix of items, so that some are
// dense in what would be rare in an even mix.
type planner struct {
	*rand.Rand
	settings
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

func newPlanner(seed uint64) *planner { return &planner{Rand: rand.New(rand.NewPCG(seed, 0))} }

func newPlan(seed uint64) plan {
	p := newPlanner(seed)
	p.drawMix()
	p.drawSettings()
	pl := plan{settings: p.settings}
	addresses := oneOf(p, 1, 3, 200, 200)
	address := func() string { return fmt.Sprintf("127.0.1.%d", 1+p.IntN(addresses)) }
	for range 1 + p.IntN(4) {
		pl.apps = append(pl.apps, p.app(address(), p.visits()))
	}
	if p.oneIn(5) {
		pl.apps[0] = p.serialApp()
	}
	for range oneOf(p, 0, 0, 0, 1, 2) {
		pl.apps = append(pl.apps, p.app(address(), p.polls()))
	}
	if p.oneIn(10) {
		pl.apps = append(pl.apps, p.app(address(), p.labelRun()))
	}
	for range p.IntN(3) {
		pause, emptyFor := p.about(500*ms, 2*sec, 8*sec), p.about(0, 100*ms, 600*ms, 600*ms, 3*sec)
		pl.swaps = append(pl.swaps, swap{p.IntN(p.hardware.readers()), pause, emptyFor})
	}
	for range p.IntN(3) {
		state := oneOf(p, stalled, stalled, refusing, unreachable)
		pl.outages = append(pl.outages, outage{p.about(0, sec, 5*sec), p.about(100*ms, 3*sec, 12*sec), state})
	}
	if p.oneIn(250) {
		p.addFlood(&pl)
	}
	if p.oneIn(10) {
		pl.stopAt = p.about(2*sec, 8*sec)
	}
	return pl
}

func (p *planner) drawMix() {
	p.mix = []kind{kindData, kindData, kindData, kindData}
	for _, k := range []kind{kindATR, kindClose, kindClose, kindInvalid, kindJob, kindJob, kindJob, kindEscH, kindGetvar} {
		if p.oneIn(2) {
			p.mix = append(p.mix, k)
		}
	}
	for _, k := range []kind{kindText, kindEscV, kindSetting, kindJSON, kindName, kindHS, kindEOT, kindEcho} {
		if p.oneIn(4) {
			p.mix = append(p.mix, k)
		}
	}
}

func (p *planner) drawSettings() {
	p.settings = settings{
		busy:       oneOf(p, 3*sec, 3*sec, sec),
		idle:       oneOf(p, 30*sec, 2*sec),
		resume:     oneOf(p, 10*time.Minute, 10*time.Minute, 4*sec, 0),
		retry:      oneOf(p, 10*time.Minute, 10*time.Minute, 5*sec, 0),
		requireATR: p.oneIn(3),
		usesTLS:    p.oneIn(8),
		hardware:   oneOf(p, oneDrive, oneDrive, oneDrive, twoDrives, twoSlots),
		isPaced:    p.oneIn(4),
		isT0:       p.oneIn(3),
		think:      oneOf(p, 0, 30*ms, 300*ms, 1200*ms),
		muteEvery:  oneOf(p, 0, 0, 0, 0, 7),
		printer: printerModel{
			path:        path{delay: p.about(0, 0, ms, 20*ms)},
			buffer:      oneOf(p, 32, 1<<10, 64<<10),
			habit:       oneOf(p, hangsUpLast, hangsUpLast, hangsUpLast, hangsUpLast, hangsUpLast, neverHangsUp, hangsUpAfterJob),
			answerTimes: oneOf(p, []time.Duration{0}, []time.Duration{0}, []time.Duration{20 * ms, 100 * ms}, []time.Duration{1600 * ms, 0}, []time.Duration{0, 6 * sec, 0}, nil),
		},
	}
	if p.oneIn(3) {
		p.printer.path, p.printer.habit = p.serialLine(), neverHangsUp
	}
}

func (p *planner) serialLine() path {
	return path{byteTime: bitsInByte * sec / oneOf[time.Duration](p, 9600, 115200)}
}

func (p *planner) app(address string, visits []visit) app {
	// Linux delays an ACK by 40 ms, and Windows by 200 ms.
	over := path{delay: p.about(0, 0, 0, ms, 30*ms, 100*ms), ackDelay: oneOf(p, 0, 0, 40*ms, 200*ms)}
	return app{address, p.IntN(p.hardware.readers()), over, visits}
}

func (p *planner) serialApp() app {
	v := visit{onTimeout: carriesOn}
	for range 1 + p.IntN(8) {
		v.writes = append(v.writes, p.write())
	}
	return app{address: "serial", path: p.serialLine(), visits: []visit{v}}
}

func (p *planner) visits() (visits []visit) {
	for range 1 + p.IntN(5) {
		v := visit{
			pause:     p.about(0, 0, 10*ms, 400*ms, 2*sec, 6*sec),
			ending:    oneOf(p, closes, closes, halfCloses, halfCloses, resets),
			onTimeout: oneOf(p, closes, resets),
		}
		for range oneOf(p, 1, 1, 2, 4) {
			v.writes = append(v.writes, p.write())
		}
		if p.oneIn(8) {
			v.writes = append(v.writes, write{items: []item{p.unfinishedItem()}})
		}
		visits = append(visits, v)
	}
	return visits
}

// polls asks one question again and again, on a connection that stays open.
func (p *planner) polls() []visit {
	v := visit{onTimeout: carriesOn}
	question := oneOf(p, kindEscH, kindGetvar, kindJSON, kindHS, kindEOT, kindEcho)
	pause, patience := p.about(sec, 2*sec), oneOf(p, ms, sec, 5*sec)
	for range 3 + p.IntN(8) {
		v.writes = append(v.writes, write{pause: pause, items: []item{p.item(question)}, patience: patience})
	}
	return []visit{v}
}

// labelRun connects, sends a label and closes, again and again without a pause.
func (p *planner) labelRun() []visit {
	visits := make([]visit, 8)
	for i := range visits {
		visits[i].writes = []write{{items: []item{p.item(kindJob)}}}
	}
	visits[0].pause = p.about(ms, 3*sec)
	return visits
}

// addFlood has an app start with a job that overfills its queue, so that what
// follows may lie unread until the printer is back. It may go on without a pause.
func (p *planner) addFlood(pl *plan) {
	pl.printer.path, pl.printer.buffer, pl.printer.habit = path{}, 64<<10, hangsUpLast
	pl.outages = []outage{{0, p.about(4*sec, 12*sec), refusing}}
	flood := p.item(kindJob)
	flood.text = bitmap(flood.id, queueLimit+p.IntN(oneOf(p, 8<<10, 256<<10)))
	first := visit{writes: []write{{pause: ms, items: []item{flood}}, p.write()}, ending: oneOf(p, closes, halfCloses, resets)}
	for range oneOf(p, 0, 30) {
		job := p.item(kindJob)
		job.text = bitmap(job.id, 1600)
		first.writes = append(first.writes, write{pause: 150 * ms, items: []item{job, p.item(kindData)}})
	}
	pl.apps[0] = app{address: "127.0.1.1", visits: append([]visit{first}, p.visits()...)}
}

func (p *planner) write() write {
	w := write{
		pause:    p.about(ms, ms, ms, 100*ms, sec, 4*sec),
		patience: p.about(0, 200*ms, sec, 8*sec, 30*sec, 30*sec),
	}
	if p.requireATR && p.oneIn(2) {
		w.items = append(w.items, p.item(kindATR))
	}
	count := oneOf(p, 1, 1, 1, 2, 3, 5)
	if p.oneIn(3) {
		w.gap = oneOf(p, time.Microsecond, time.Microsecond, p.about(400*ms))
	}
	if p.oneIn(100) {
		count, w.gap = 14, p.about(450*ms) // it may not pause before a NAK is due
	}
	for range count {
		w.items = append(w.items, p.item(oneOf(p, p.mix...)))
	}
	if w.gap == 0 && p.oneIn(3) {
		w.cutAt, w.cutFor = p.IntN(len(w.text())), p.about(ms, 400*ms, sec)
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
	it := item{id: p.lastID, kind: k, text: fixedTexts[k]}
	lineEnd := oneOf(p, "\r\n", "\r\n", "\n")
	switch k {
	case kindData:
		option := oneOf(p, "", "", "", "ASCII ", "DEBUG-ON ", asLongAsAWrite)
		it.text = dataLine(option, oneOf[byte](p, insVerify, insDebit), it.id) + lineEnd
	case kindInvalid:
		it.text = dataLine("", insVerify, it.id) + "00" + lineEnd
	case kindATR, kindClose:
		it.text = cardWords + " " + string(k) + lineEnd
	case kindJob:
		it.text = oneOf(p, jobForms...)(it.id)
	case kindText:
		it.text = fmt.Sprintf("job%05d\r\n", it.id)
	case kindSetting:
		it.text = `{}{"` + variable(it.id) + `":"40"}`
	case kindGetvar:
		it.text = `! U1 getvar "` + variable(it.id) + "\"\r\n"
	case kindJSON:
		it.text = `{}{"` + variable(it.id) + `":null}`
	case kindEcho:
		it.text = "@PJL ECHO " + variable(it.id) + "\r\n"
	}
	return it
}

// asLongAsAWrite gives a line the length of one that writes 240 bytes to a card.
var asLongAsAWrite = strings.Repeat(" ", 470)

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
