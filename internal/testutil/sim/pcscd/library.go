package pcscd

import "time"

// System is whose habits a [Library] has.
type System uint8

const (
	// Windows follows Microsoft's documents, read in the least convenient way:
	//   - The service stops when its last reader leaves, and its contexts stay dead.
	//   - A card is reset after five seconds without a call on its handle, under an
	//     exclusive connection as in a transaction.
	//   - Reconnecting must allow the protocol that is in force.
	//   - A card that was removed or reset cannot be switched off, and its handle stays.
	//   - A direct handle is not to be had beside another.
	//   - Reconnecting ends a transaction.
	Windows System = iota
	// MacOS counts no insertions, does not show that a card is in use, and calls
	// a swapped card "reset". Where little is known, it is read in the least convenient way:
	//   - The first Connect after a card was switched off fails, as one user reports.
	//   - After a resetting Reconnect, commands fail until another Reconnect, as another does.
	//   - Reconnecting ends a transaction, and does not reset the card of a direct handle.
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
	context     *libraryContext
	lastCall    time.Time
	blamesReset bool // on macOS, for the next commands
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
	var took, powering time.Duration
	var stopped chan struct{}
	l.daemon.Inspect(func() {
		stopped = l.daemon.stopped
		if l.daemon.mishaps != nil {
			mishap = l.daemon.mishaps(call)
		}
		if mishap != DropBefore {
			powering = l.daemon.timed(func() { result, took = run() })
		}
	})
	if mishap == Hang {
		took = l.HangTime
	}
	if !sleep(took+powering, stopped) || mishap != NoMishap && mishap != Hang {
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
		case l.system == Windows && c.result == success && c.isOverdue():
			c.reader.restart(resetCard)
			c.unlock()
		case l.system == MacOS && c.result == wasRemoved && c.reader.card != nil:
			c.result = wasReset
		}
		result, took := run(c)
		c.lastCall = time.Now().Add(took)
		return result, took
	})
}

func (c *libraryCard) isOverdue() bool {
	return (c.share == shareExclusive || c.reader.lock == c.handle) && time.Since(c.lastCall) > idleLimit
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

// GetStatusChange is SCardGetStatusChange for a caller that knows nothing yet.
func (l *Library) GetStatusChange(context uintptr, name string) (state uint32, atr []byte, result uint32) {
	const changed, unknown, empty, present, exclusive, inUse = 0x02, 0x04, 0x10, 0x20, 0x80, 0x100
	result = l.inContext(Readers, context, func(*libraryContext) uint32 {
		r := l.daemon.find(name)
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
			if r.heldExclusively() {
				state |= exclusive
			}
		}
		return success
	})
	return state, atr, result
}

// Connect is SCardConnect.
func (l *Library) Connect(context uintptr, name string, share, protocols uint32) (card uintptr, result uint32) {
	l.daemon.awaitUnlocked(func() (*reader, *handle) { return l.daemon.find(name), nil })
	result = l.inContext(Connect, context, func(c *libraryContext) uint32 {
		r := l.daemon.find(name)
		switch {
		case r == nil:
			return unknownReader
		case l.system == Windows && share == shareDirect && r.userCount() > 0:
			return sharingViolation
		case l.system == MacOS && share != shareDirect && r.wasUnpowered:
			r.wasUnpowered = false
			return unresponsiveCard
		}
		h, result := r.connect(share, protocols)
		if result == success {
			card = l.newID()
			l.cards[card], c.cards = &libraryCard{handle: h, context: c, lastCall: time.Now()}, append(c.cards, card)
		}
		return result
	})
	return card, result
}

// Reconnect is SCardReconnect.
func (l *Library) Reconnect(card uintptr, share, protocols, action uint32) (active, result uint32) {
	result = l.onCard(Reconnect, card, func(c *libraryCard) (uint32, time.Duration) {
		if l.system == Windows && c.reader.protocol&^protocols != 0 {
			return invalidValue, 0
		}
		if l.system == MacOS && c.share == shareDirect {
			action = leaveCard
		}
		result := c.reconnect(share, protocols, action)
		c.unlock()
		c.blamesReset = l.system == MacOS && action != leaveCard
		active = c.reader.protocol
		return result, 0
	})
	return active, result
}

// BeginTransaction is SCardBeginTransaction.
func (l *Library) BeginTransaction(card uintptr) uint32 {
	l.daemon.awaitUnlocked(func() (*reader, *handle) {
		if c := l.cards[card]; c != nil {
			return c.reader, c.handle
		}
		return nil, nil
	})
	return l.onCard(Begin, card, func(c *libraryCard) (uint32, time.Duration) { return c.begin(), 0 })
}

// EndTransaction is SCardEndTransaction.
func (l *Library) EndTransaction(card uintptr, action uint32) uint32 {
	return l.onCard(End, card, func(c *libraryCard) (uint32, time.Duration) { return c.end(action), 0 })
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
		if c.blamesReset {
			return wasReset, 0
		}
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
