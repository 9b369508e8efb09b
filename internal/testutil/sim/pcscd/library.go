package pcscd

import (
	"slices"
	"time"
)

// System is whose habits a [Library] has.
type System uint8

const (
	// Windows follows Microsoft's documents, read in the least convenient way:
	//   - The service stops when its last reader leaves, and its contexts stay dead.
	//   - A card is reset after five seconds without a call on its handle, under an
	//     exclusive connection as in a transaction.
	//   - Reconnecting must allow the protocol that is in force.
	//   - A card that was removed or reset cannot be switched off, and its handle stays.
	Windows System = iota
	// MacOS counts no insertions, does not show that a card is in use, and calls
	// a swapped card "reset".
	MacOS
)

const idleLimit = 5 * time.Second

// Library is a PC/SC library with Go's types, in front of a daemon's readers. A
// mishap that would end a connection fails just that call.
type Library struct {
	// HangTime is how long a call takes under the mishap Hang. Set it before any call.
	HangTime time.Duration

	daemon *Daemon
	system System

	// Guarded by daemon.mu.
	contexts map[uintptr]*libraryContext
	cards    map[uintptr]*libraryCard
}

type libraryContext struct {
	serviceRun int
	cards      []uintptr
}

type libraryCard struct {
	*handle
	context  *libraryContext
	lastCall time.Time
}

// Library returns the daemon as a program on that system sees it.
func (d *Daemon) Library(system System) *Library {
	return &Library{
		HangTime: 70 * time.Second, daemon: d, system: system,
		contexts: map[uintptr]*libraryContext{}, cards: map[uintptr]*libraryCard{},
	}
}

// OpenContexts counts the contexts that have not been released.
func (l *Library) OpenContexts() (n int) {
	l.daemon.Inspect(func() { n = len(l.contexts) })
	return n
}

// serve runs a call under the daemon's lock and mishaps.
func (l *Library) serve(call Call, run func() (result uint32, took time.Duration)) (result uint32) {
	var mishap Mishap
	var took time.Duration
	var stopped chan struct{}
	l.daemon.Inspect(func() {
		stopped = l.daemon.stopped
		if l.daemon.mishaps != nil {
			mishap = l.daemon.mishaps(call)
		}
		if mishap != DropBefore {
			result, took = run()
		}
	})
	if mishap == Hang {
		took = l.HangTime
	}
	if !sleep(took, stopped) || mishap != NoMishap && mishap != Hang {
		return commError
	}
	return result
}

func (l *Library) inContext(call Call, context uintptr, run func(*libraryContext) uint32) uint32 {
	return l.serve(call, func() (uint32, time.Duration) {
		c := l.contexts[context]
		switch {
		case c == nil:
			return invalidHandle, 0
		case !l.isAlive(c):
			return serviceStopped, 0
		}
		return run(c), 0
	})
}

func (l *Library) onCard(call Call, card uintptr, run func(*libraryCard) (uint32, time.Duration)) uint32 {
	return l.serve(call, func() (uint32, time.Duration) {
		c := l.cards[card]
		switch {
		case c == nil:
			return invalidHandle, 0
		case !l.isAlive(c.context):
			return serviceStopped, 0
		case l.system == Windows && c.result == success && time.Since(c.lastCall) > idleLimit:
			c.reader.markUsers(wasReset)
			c.reader.reset()
		case l.system == MacOS && c.result == wasRemoved && c.reader.card != nil:
			c.result = wasReset
		}
		result, took := run(c)
		c.lastCall = time.Now().Add(took)
		return result, took
	})
}

// serviceRun changes whenever the service stops.
func (l *Library) serviceRun() int {
	if l.system == Windows {
		return l.daemon.starts + l.daemon.lastReaderLosses
	}
	return l.daemon.starts
}

func (l *Library) isAlive(c *libraryContext) bool {
	return l.daemon.clients != nil && c.serviceRun == l.serviceRun()
}

func (l *Library) newID() uintptr {
	l.daemon.lastID++
	return uintptr(l.daemon.lastID)
}

// EstablishContext is SCardEstablishContext.
func (l *Library) EstablishContext() (context uintptr, result uint32) {
	result = l.serve(Establish, func() (uint32, time.Duration) {
		if l.daemon.clients == nil || l.system == Windows && len(l.daemon.plugged()) == 0 {
			return noService, 0
		}
		context = l.newID()
		l.contexts[context] = &libraryContext{serviceRun: l.serviceRun()}
		return success, time.Until(l.daemon.readyAt)
	})
	return context, result
}

// ReleaseContext is SCardReleaseContext.
func (l *Library) ReleaseContext(context uintptr) uint32 {
	result := uint32(invalidHandle)
	l.daemon.Inspect(func() {
		c := l.contexts[context]
		if c == nil {
			return
		}
		for _, id := range c.cards {
			if card := l.cards[id]; card != nil {
				card.abandon()
				delete(l.cards, id)
			}
		}
		delete(l.contexts, context)
		result = success
	})
	return result
}

// ListReaders is SCardListReaders.
func (l *Library) ListReaders(context uintptr) (names []string, result uint32) {
	result = l.inContext(Readers, context, func(*libraryContext) uint32 {
		for _, r := range l.daemon.plugged() {
			names = append(names, r.name)
		}
		if names == nil {
			return noReaders
		}
		return success
	})
	return names, result
}

func (l *Library) find(name string) *reader {
	readers := l.daemon.plugged()
	i := slices.IndexFunc(readers, func(r *reader) bool { return r.name == name })
	if i < 0 {
		return nil
	}
	return readers[i]
}

// GetStatusChange is SCardGetStatusChange for a caller that knows nothing yet.
func (l *Library) GetStatusChange(context uintptr, name string) (state uint32, atr []byte, result uint32) {
	const changed, unknown, empty, present, inUse = 0x02, 0x04, 0x10, 0x20, 0x100
	result = l.inContext(Readers, context, func(*libraryContext) uint32 {
		r := l.find(name)
		switch {
		case r == nil:
			state = changed | unknown
			return success
		case r.card == nil:
			state = changed | empty
		default:
			state, atr = changed|present, r.shownATR()
		}
		if l.system == Windows {
			state |= r.events<<16 | uint32(min(r.userCount(), 1))*inUse
		}
		return success
	})
	return state, atr, result
}

// Connect is SCardConnect.
func (l *Library) Connect(context uintptr, name string, share, protocols uint32) (card uintptr, result uint32) {
	result = l.inContext(Connect, context, func(c *libraryContext) uint32 {
		r := l.find(name)
		if r == nil {
			return unknownReader
		}
		h, result := r.connect(share, protocols)
		if result == success {
			card = l.newID()
			l.cards[card], c.cards = &libraryCard{h, c, time.Now()}, append(c.cards, card)
		}
		return result
	})
	return card, result
}

// Reconnect is SCardReconnect. It keeps the handle's share mode.
func (l *Library) Reconnect(card uintptr, _, protocols, action uint32) (active, result uint32) {
	result = l.onCard(Reconnect, card, func(c *libraryCard) (uint32, time.Duration) {
		if l.system == Windows && c.reader.protocol&^protocols != 0 {
			return invalidValue, 0
		}
		result := c.reconnect(protocols, action)
		active = c.reader.protocol
		return result, 0
	})
	return active, result
}

// Status is SCardStatus.
func (l *Library) Status(card uintptr) (atr []byte, result uint32) {
	result = l.onCard(Status, card, func(c *libraryCard) (uint32, time.Duration) {
		atr = c.reader.atr
		return c.result, 0
	})
	return atr, result
}

// Transmit is SCardTransmit.
func (l *Library) Transmit(card uintptr, protocol uint32, command []byte) (response []byte, result uint32) {
	result = l.onCard(Transmit, card, func(c *libraryCard) (result uint32, took time.Duration) {
		response, took, result = c.transmit(protocol, command)
		return result, took
	})
	l.daemon.Inspect(func() {
		c := l.cards[card]
		if c != nil && c.result == wasRemoved && len(response) > 0 { // it left while it worked
			response, result = nil, wasRemoved
		}
	})
	return response, result
}

// Disconnect is SCardDisconnect.
func (l *Library) Disconnect(card uintptr, action uint32) uint32 {
	return l.onCard(Disconnect, card, func(c *libraryCard) (uint32, time.Duration) {
		if l.system == Windows && action != leaveCard && c.result != success {
			return c.result, 0
		}
		c.disconnect(action)
		delete(l.cards, card)
		return success, 0
	})
}
