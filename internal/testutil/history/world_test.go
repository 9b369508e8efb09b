package history

import (
	"bytes"
	"context"
	"crypto/tls"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chipdrive"
	"scardgw/internal/sim/gemcore"
)

// startUp is how long the gateway has to find its readers.
const startUp = 2 * time.Second

// world plays a plan around a gateway, and writes the history down.
type world struct {
	plan      plan
	start     time.Time
	stopping  context.Context
	tls       *tls.Config // nil without
	serialEnd *socket     // the app's end of a line to the first reader, or nil
	// By reader:
	listeners []*listener
	lines     []*sim.Line
	cards     []*card.Processor // the last to go in

	mu      sync.Mutex // for history.conns; every other part has one writer
	history *history
}

func (w *world) now() time.Duration { return time.Since(w.start) }

// sleep reports whether the gateway is still running after d.
func (w *world) sleep(d time.Duration) bool {
	time.Sleep(d)
	return w.stopping.Err() == nil
}

func newWorld(stopping context.Context, t *testing.T, p plan) *world {
	h := &history{settings: p.settings, isStoppedEarly: p.stopAt > 0}
	w := &world{plan: p, start: time.Now().Add(startUp), stopping: stopping, history: h}
	if p.usesTLS {
		w.tls = serverTLS(t)
	}
	if len(p.apps) > 0 && p.apps[0].path.byteTime > 0 {
		w.serialEnd, _ = connect("", p.apps[0].path, ttyQueue)
	}
	opts := sim.Options{Paced: p.isPaced}
	for reader := range p.hardware.readers() {
		switch {
		case p.hardware != twoSlots:
			w.lines = append(w.lines, sim.NewLine(chipdrive.New(chipdrive.Config{}), opts))
		case reader == 0:
			w.lines = append(w.lines, sim.NewLine(gemcore.New(gemcore.Config{}), opts))
		default:
			w.lines = append(w.lines, w.lines[0])
		}
		w.listeners = append(w.listeners, newListener())
		w.cards = append(w.cards, nil)
		h.slots = append(h.slots, new(slot))
		w.insertCard(reader)
	}
	return w
}

func play(t *testing.T, p plan) (h *history) {
	synctest.Test(t, func(t *testing.T) {
		stopping, stop := context.WithCancel(context.Background())
		defer stop()
		w := newWorld(stopping, t, p)
		h = w.history
		d := newDevice(w)
		var log bytes.Buffer
		g := newGateway(t, w, linkTo(p.printer.path, d.dial), &log)

		var printer, gateway, actors sync.WaitGroup
		printer.Go(func() { d.run(d.serve) })
		gateway.Go(func() { assert.NoError(t, g.run(stopping)) })
		time.Sleep(startUp)
		actors.Go(w.swapCards)
		actors.Go(func() { d.suffer(p.outages) })
		for number, a := range p.apps {
			actors.Go(func() { w.playApp(number, a) })
		}
		if p.stopAt > 0 {
			time.Sleep(p.stopAt)
		} else {
			actors.Wait()
			w.awaitRest(g)
		}
		h.stopped = w.now()
		stop()
		gateway.Wait()
		actors.Wait()
		d.finish()
		printer.Wait()
		time.Sleep(time.Minute) // for all that is on its way
		synctest.Wait()
		h.log = log.String()
		for reader, s := range h.slots {
			s.lostJobs, s.isLeftOn = g.lostJobs(reader), w.cards[reader].Powered()
		}
	})
	return h
}

// awaitRest gives the gateway ample time for what clients have left behind.
func (w *world) awaitRest(g gateway) {
	time.Sleep(time.Second)
	for limit := w.now() + 5*time.Minute; g.hasJobs() && w.now() < limit; {
		time.Sleep(time.Second)
	}
}

// slotOf is a reader's slot in its device, counted from 0.
func (s settings) slotOf(reader int) int {
	if s.hardware == twoSlots {
		return reader
	}
	return 0
}

func (w *world) swapCards() {
	for _, s := range w.plan.swaps {
		if !w.sleep(s.pause) {
			return
		}
		line, record := w.lines[s.reader], w.history.slots[s.reader]
		line.Inspect(func() { record.wasOnWhenPulled = append(record.wasOnWhenPulled, w.cards[s.reader].Powered()) })
		line.Insert(w.plan.slotOf(s.reader), nil)
		record.cards[len(record.cards)-1].to = w.now()
		time.Sleep(s.emptyFor)
		w.insertCard(s.reader)
	}
}

func (w *world) insertCard(reader int) {
	s := w.history.slots[reader]
	number := len(s.cards)
	var c *card.Processor
	c = card.New(card.Config{
		ATR:       []byte(w.plan.atrOf(number)),
		Think:     w.plan.think,
		TakesData: []byte{insVerify},
		App: func(apdu []byte) []byte {
			s.runs = append(s.runs, run{at: w.now(), id: idOf(apdu), card: number, powerUp: c.Resets()})
			return []byte(response(number, apdu[1], idOf(apdu)))
		},
		Mishap: func(apdu []byte) card.Mishap {
			if w.plan.hangsOn(idOf(apdu)) {
				return card.MuteAfter
			}
			return card.NoMishap
		},
	})
	w.cards[reader] = c
	s.cards = append(s.cards, stay{w.now(), never})
	w.lines[reader].Insert(w.plan.slotOf(reader), c)
}

func (s settings) hangsOn(id int) bool { return s.muteEvery > 0 && id%s.muteEvery == 0 }
