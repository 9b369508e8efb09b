package pcscd

import (
	"errors"
	"slices"
	"time"

	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
)

// PC/SC's results.
const (
	success            = 0
	invalidHandle      = 0x80100003
	invalidParameter   = 0x80100004
	insufficientBuffer = 0x80100008
	unknownReader      = 0x80100009
	sharingViolation   = 0x8010000B
	noSmartcard        = 0x8010000C
	protoMismatch      = 0x8010000F
	invalidValue       = 0x80100011
	notTransacted      = 0x80100016
	commError          = 0x80100013
	noService          = 0x8010001D
	noReaders          = 0x8010002E
	serviceStopped     = 0x8010001E
	unresponsiveCard   = 0x80100066
	unpoweredCard      = 0x80100067
	wasReset           = 0x80100068
	wasRemoved         = 0x80100069
)

const (
	shareExclusive = 1
	shareShared    = 2
	shareDirect    = 3

	leaveCard   = 0
	resetCard   = 1
	unpowerCard = 2
)

// muteAfter is how long a reader waits for a card that does not answer.
const muteAfter = time.Second

type reader struct {
	name         string
	opts         *Options
	unplugged    bool
	card         sim.Card
	coldATR      []byte    // read when the card came in
	inUseUntil   time.Time // by software that is no client
	events       uint32
	atr          []byte // nil while the card is off
	protocol     uint32 // 1 for T=0, 2 for T=1, 0 until one is chosen
	users        []*handle
	lock         *handle // the one that is in a transaction
	resets       int
	wasUnpowered bool // by a client, and no Connect has come since
}

// handle is a client's connection to a card.
type handle struct {
	reader *reader
	share  uint32
	result uint32 // what has happened to the card behind the client's back
}

// describe fills an entry of the table of readers.
func (r *reader) describe(entry words) {
	if r.unplugged {
		return
	}
	copy(entry[:nameSize-1], r.name)
	entry = entry[nameSize:]
	entry.set(0, r.events)
	switch {
	case r.card == nil:
		entry.set(1, 0x02)
	case r.atr == nil:
		entry.set(1, 0x04)
	default:
		entry.set(1, 0x34)
	}
	entry.set(2, uint32(r.userCount()))
	if r.heldExclusively() {
		entry.set(2, 0xFFFFFFFF)
	}
	entry.set(12, uint32(copy(entry[12:12+33], r.shownATR())))
	entry.set(13, r.protocol)
}

// shownATR is there even while the card is off.
func (r *reader) shownATR() []byte {
	if r.atr == nil {
		return r.coldATR
	}
	return r.atr
}

func (r *reader) userCount() int {
	if time.Now().Before(r.inUseUntil) {
		return len(r.users) + 1
	}
	return len(r.users)
}

func (r *reader) heldExclusively() bool {
	return len(r.users) > 0 && r.users[0].share == shareExclusive
}

func (r *reader) isLockedAgainst(h *handle) bool {
	return time.Now().Before(r.inUseUntil) || (r.lock != nil && r.lock != h)
}

// markUsers sets what every handle's next call returns.
func (r *reader) markUsers(result uint32) {
	for _, h := range r.users {
		if h.result != wasRemoved || result != wasReset {
			h.result = result
		}
	}
}

// forget returns the reader to its state when the daemon first finds it.
func (r *reader) forget() {
	r.powerOff()
	r.markUsers(invalidValue)
	r.events, r.users, r.lock = 0, nil, nil
}

func (r *reader) insert(c sim.Card) {
	if r.card != nil {
		r.powerOff()
		r.markUsers(wasRemoved)
		r.lock = nil
		r.events++
	}
	r.card, r.coldATR = c, nil
	if c == nil {
		return
	}
	r.events++
	r.inUseUntil = time.Now().Add(r.opts.NewCardInUse)
	if p, ok := c.(*card.Processor); ok {
		r.coldATR = p.Config().ATR
	} else if r.opts.Firmware != nil {
		r.emulate(r.opts.Firmware(c))
	}
}

func (r *reader) emulate(e Emulation) {
	if e != nil {
		r.card, r.coldATR = e, e.Reset()
		e.PowerOff()
	}
}

func (r *reader) powerOff() {
	if r.card != nil {
		r.card.PowerOff()
	}
	r.atr, r.protocol = nil, 0
}

// reset reports whether the card answered. It is a warm reset if it has power.
func (r *reader) reset() bool {
	r.resets++
	r.atr, r.protocol = nil, 0
	if answering, ok := r.card.(interface{ Reset() []byte }); ok {
		atr := answering.Reset()
		if len(atr) >= 2 {
			r.atr = atr
		}
	}
	return r.atr != nil
}

// choose selects a protocol, if none is in force. Like pcscd it prefers T=1.
func (r *reader) choose(accepted uint32) uint32 {
	if r.protocol != 0 {
		if r.protocol&accepted == 0 {
			return protoMismatch
		}
		return success
	}
	p, isProcessor := r.card.(*card.Processor)
	if !isProcessor {
		if accepted&1 == 0 {
			return protoMismatch
		}
		r.protocol = 1
		return success
	}
	params := p.Params()
	for _, t := range []int{1, 0} {
		possible := t == params.Protocol || !params.Specific && slices.Contains(params.Offered, t)
		if !possible || accepted&(1<<t) == 0 {
			continue
		}
		if t == 0 && r.opts.RefusesT0 {
			return unresponsiveCard
		}
		request := []byte{0xFF, byte(t), 0xFF ^ byte(t)}
		if t != params.Protocol && !slices.Equal(p.Negotiate(request), request) {
			return unresponsiveCard
		}
		r.protocol = 1 << t
		return success
	}
	return protoMismatch
}

// connect leaves a card that has power as it is.
func (r *reader) connect(share, accepted uint32) (*handle, uint32) {
	switch {
	case share < shareExclusive || share > shareDirect:
		return nil, invalidValue
	case r.heldExclusively(), share == shareExclusive && r.userCount() > 0:
		return nil, sharingViolation
	case share == shareDirect:
	case r.card == nil:
		return nil, noSmartcard
	case r.atr == nil && !r.reset():
		return nil, unpoweredCard
	default:
		if result := r.choose(accepted); result != success {
			return nil, result
		}
	}
	h := &handle{reader: r, share: share}
	r.users = append(r.users, h)
	return h, success
}

// reconnect, like pcscd's, resets the card before it looks whether it can be had exclusively.
func (h *handle) reconnect(share, accepted, action uint32) uint32 {
	r := h.reader
	switch {
	case h.result == invalidValue, action > unpowerCard:
		return invalidValue
	case r.isLockedAgainst(h):
		return sharingViolation
	case r.card == nil:
		return noSmartcard
	}
	r.restart(action)
	if r.atr == nil {
		return unresponsiveCard
	}
	if result := r.choose(accepted); result != success {
		return result
	}
	if share == shareExclusive && r.userCount() > 1 {
		return sharingViolation
	}
	h.share = share
	h.result = success
	return success
}

// restart gives the card the reset that an action asks for.
func (r *reader) restart(action uint32) {
	if action == unpowerCard {
		r.powerOff()
	}
	if action != leaveCard {
		r.markUsers(wasReset)
		r.reset()
	}
}

func (h *handle) status() uint32 {
	if h.reader.isLockedAgainst(h) {
		return sharingViolation
	}
	return h.result
}

func (h *handle) begin() uint32 {
	result := h.status()
	if result == success {
		h.reader.lock = h
	}
	return result
}

func (h *handle) end(action uint32) uint32 {
	result := h.status()
	if result == success {
		h.reader.restart(action)
		h.unlock()
	}
	return result
}

func (h *handle) unlock() {
	if h.reader.lock == h {
		h.reader.lock = nil
	}
}

func (h *handle) disconnect(action uint32) {
	r := h.reader
	if h.result == invalidValue {
		return
	}
	h.unlock()
	r.users = slices.DeleteFunc(r.users, func(user *handle) bool { return user == h })
	switch action {
	case resetCard:
		r.restart(resetCard)
	case unpowerCard:
		r.markUsers(wasReset)
		r.powerOff()
		r.wasUnpowered = true
	}
}

// abandon resets a card that was held exclusively or in a transaction, and leaves
// any other as it is.
func (h *handle) abandon() {
	if (h.share == shareExclusive || h.reader.lock == h) && h.result == success {
		h.disconnect(resetCard)
	} else {
		h.disconnect(leaveCard)
	}
}

func (h *handle) transmit(protocol uint32, command []byte) (response []byte, took time.Duration, result uint32) {
	r := h.reader
	p, isProcessor := r.card.(*card.Processor)
	switch {
	case h.status() != success:
		return nil, 0, h.status()
	case len(command) < 4:
		return nil, 0, invalidParameter
	case protocol != r.protocol:
		return nil, 0, protoMismatch
	case isProcessor && r.opts.Firmware != nil && command[0] == 0xFF:
		return []byte{0x6A, 0x81}, 0, success // the firmware keeps this class for itself
	case !isProcessor: // the firmware takes whole APDUs
	case protocol == 1 && len(command) == 4:
		command = append(command, 0)
	case protocol == 1 && len(command) > 5 && len(command) != 5+int(command[4]):
		return nil, 0, notTransacted // the reader takes TPDUs
	}
	if isProcessor {
		took = p.Config().Think
	}
	// A handle goes stale when its card leaves, so this is a card that answers.
	response, err := r.card.(Emulation).Exchange(command)
	switch {
	case errors.Is(err, card.ErrPulled):
		r.insert(nil)
		return nil, 0, success // as seen with vpcd
	case err != nil:
		return nil, muteAfter, notTransacted
	}
	return response, took, success
}
