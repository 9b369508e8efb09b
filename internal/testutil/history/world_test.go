package history

import (
	"bytes"
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chipdrive"
)

// world plays a plan around a gateway, and writes the history down.
type world struct {
	plan     plan
	start    time.Time
	stopping context.Context
	listener *listener
	line     *sim.Line
	card     *card.Processor // the last one to go in

	mu      sync.Mutex // for history.conns; every other part has one writer
	history *history
}

func (w *world) now() time.Duration { return time.Since(w.start) }

// sleep reports whether the gateway is still running after d.
func (w *world) sleep(d time.Duration) bool {
	time.Sleep(d)
	return w.stopping.Err() == nil
}

func play(t *testing.T, p plan) *history {
	h := &history{settings: p.settings, isStoppedEarly: p.stopAt > 0}
	synctest.Test(t, func(t *testing.T) {
		const startUp = time.Second
		stopping, stop := context.WithCancel(context.Background())
		defer stop()
		w := &world{plan: p, start: time.Now().Add(startUp), stopping: stopping, listener: newListener(), history: h}
		w.line = sim.NewLine(chipdrive.New(chipdrive.Config{}), sim.Options{Paced: p.isPaced})
		w.insertCard()
		d := &device{world: w}
		d.changed.L = &d.mu
		var log bytes.Buffer
		g := newGateway(p.settings, w.listener, w.line, d.dial, &log)

		var printer, gateway, actors sync.WaitGroup
		printer.Go(d.run)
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
		time.Sleep(time.Second) // for resets that are on their way
		h.lostJobs, h.log, h.isLeftOn = g.lostJobs(), log.String(), w.card.Powered()
	})
	return h
}

// awaitRest gives the gateway ample time for what clients have left behind.
func (w *world) awaitRest(g gateway) {
	time.Sleep(time.Second)
	for limit := w.now() + 2*time.Minute; g.hasJobs() && w.now() < limit; {
		time.Sleep(time.Second)
	}
}

func (w *world) swapCards() {
	for _, s := range w.plan.swaps {
		if !w.sleep(s.pause) {
			return
		}
		w.line.Insert(0, nil)
		w.history.cards[len(w.history.cards)-1].to = w.now()
		time.Sleep(s.emptyFor)
		w.insertCard()
	}
}

func (w *world) insertCard() {
	h, number := w.history, len(w.history.cards)
	var c *card.Processor
	c = card.New(card.Config{
		ATR:   []byte(atrOf(number)),
		Think: w.plan.think,
		App: func(apdu []byte) []byte {
			h.runs = append(h.runs, run{at: w.now(), id: idOf(apdu), card: number, powerUp: c.Resets()})
			return []byte(response(number, idOf(apdu)))
		},
		Mishap: func(apdu []byte) card.Mishap {
			if w.plan.hangsOn(idOf(apdu)) {
				return card.MuteAfter
			}
			return card.NoMishap
		},
	})
	w.card, h.cards = c, append(h.cards, stay{w.now(), never})
	w.line.Insert(0, c)
}

func (s settings) hangsOn(id int) bool { return s.muteEvery > 0 && id%s.muteEvery == 0 }
