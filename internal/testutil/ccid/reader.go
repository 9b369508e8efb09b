// Package ccid simulates a one-slot reader of the USB CCID class, so that tests
// can put the real libccid in front of it. A [Reader] takes and gives whole CCID
// messages. [Reader.ServeSerial] frames them for libccid's serial driver.
package ccid

import (
	"encoding/binary"
	"sync"
	"time"

	"scardgw/internal/sim/card"
)

// Level is what the host and the reader exchange. Its value is the reader's dwFeatures.
type Level uint32

// libccid's serial driver knows only the first.
const (
	TPDU         Level = 0x10230 // the host runs PPS and T=1
	ShortAPDU    Level = 0x204BA
	ExtendedAPDU Level = 0x404BA
)

const (
	headerSize = 10
	maxData    = 261
)

// The types of messages.
const (
	setParameters = 0x61
	powerOn       = 0x62
	powerOff      = 0x63
	getSlotStatus = 0x65
	escape        = 0x6B
	xfrBlock      = 0x6F

	notifySlotChange = 0x50
	dataBlock        = 0x80
	slotStatus       = 0x81
	parameters       = 0x82
	escapeReply      = 0x83
)

// bStatus is one of the first three, and at most one of the others.
const (
	cardActive   = 0
	cardInactive = 1
	cardAbsent   = 2

	failed        = 0x40
	timeExtension = 0x80
)

// The values of bError. The small ones are the offset of a wrong field.
const (
	errNotSupported = 0x00
	errLength       = 0x01
	errSlot         = 0x05
	errMute         = 0xFE
)

// Reply is a bulk-in message, to be sent after a pause.
type Reply struct {
	After   time.Duration
	Message []byte
}

// Habits are how a reader and its contacts behave.
type Habits struct {
	// PowerUpTime is how long each attempt to power a card takes.
	PowerUpTime time.Duration
	// MuteTime is how long the reader waits for a silent card, before it switches it off.
	MuteTime time.Duration
	// LosesPPS is asked before each PPS. If it says so, the request reaches the card damaged.
	LosesPPS func() bool
	// DamagesBlock is asked for each T=1 block from the card, at the TPDU level.
	DamagesBlock func() bool
}

// Reader is safe for concurrent use.
type Reader struct {
	level   Level
	changes chan []byte

	mu     sync.Mutex
	habits Habits
	card   *card.Processor
	link   *link // nil while the card is off
}

// New returns an empty reader.
func New(level Level) *Reader { return &Reader{level: level, changes: make(chan []byte, 1)} }

// Descriptor returns the CCID class descriptor, which follows that of the USB interface.
func (r *Reader) Descriptor() []byte {
	words := func(b []byte, values ...uint32) []byte {
		for _, v := range values {
			b = binary.LittleEndian.AppendUint32(b, v)
		}
		return b
	}
	d := []byte{54, 0x21, 0x10, 0x01, 0, 0x07} // version 1.10, one slot, three voltages
	d = append(words(d, 3, 4000, 4000), 0)     // T=0 and T=1; the clock in kHz
	d = append(words(d, 10752, 344086), 0)     // the rates
	d = words(d, 254, 0, 0, uint32(r.level), headerSize+maxData)
	return append(d, 0xFF, 0xFF, 0, 0, 0, 1) // no display and no keys
}

// SlotChanges gives the messages of the interrupt endpoint. One that has not been
// taken is replaced by the next.
func (r *Reader) SlotChanges() <-chan []byte { return r.changes }

// Insert puts a card in, in place of any other. Nil empties the slot.
func (r *Reader) Insert(c *card.Processor) { r.Inspect(func() { r.insert(c) }) }

// SetHabits replaces the reader's habits.
func (r *Reader) SetHabits(h Habits) { r.Inspect(func() { r.habits = h }) }

// CutPower switches the card off, as pulling the reader's plug does.
func (r *Reader) CutPower() { r.Inspect(r.switchOff) }

// Inspect runs f while the reader and its card stand still.
func (r *Reader) Inspect(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
}

func (r *Reader) insert(c *card.Processor) {
	r.switchOff()
	r.card = c
	change := []byte{notifySlotChange, 0x02}
	if c != nil {
		change[1] |= 0x01
	}
	select {
	case <-r.changes:
	default:
	}
	r.changes <- change
}

func (r *Reader) switchOff() {
	if r.card != nil {
		r.card.PowerOff()
	}
	r.link = nil
}

// outcome is what a command came to.
type outcome struct {
	took     time.Duration
	status   byte // failed, or zero
	code     byte // bError
	specific byte // the header's last byte
	data     []byte
}

func failure(code byte) outcome { return outcome{status: failed, code: code} }

// Handle runs one bulk-out message at once, and returns the replies. All but the
// last ask for more time. What is shorter than a header gets none.
func (r *Reader) Handle(message []byte) []Reply {
	if len(message) < headerSize {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	o := r.run(message)
	var replies []Reply
	const extendEvery = 500 * time.Millisecond
	for ; message[0] == xfrBlock && o.took > extendEvery; o.took -= extendEvery {
		replies = append(replies, r.reply(message, outcome{took: extendEvery, status: timeExtension, code: 1}))
	}
	return append(replies, r.reply(message, o))
}

func (r *Reader) run(message []byte) outcome {
	kind, data := message[0], message[headerSize:]
	switch {
	case len(data) > maxData, binary.LittleEndian.Uint32(message[1:]) != uint32(len(data)):
		return failure(errLength)
	case message[5] != 0:
		return failure(errSlot)
	}
	switch kind {
	case getSlotStatus:
		return outcome{}
	case escape:
		if string(data) == "\x02" {
			return outcome{data: []byte("Simulated 1.0")} // the firmware's name
		}
		return outcome{}
	case powerOff:
		r.switchOff()
		return outcome{}
	case powerOn:
		return r.powerOn()
	case setParameters:
		return r.setParameters(int(message[7]), data)
	case xfrBlock:
		return r.transfer(binary.LittleEndian.Uint16(message[8:]), data)
	}
	return failure(errNotSupported)
}

func (r *Reader) reply(request []byte, o outcome) Reply {
	kind := byte(slotStatus)
	switch request[0] {
	case powerOn, xfrBlock:
		kind = dataBlock
	case setParameters:
		kind = parameters
	case escape:
		kind = escapeReply
	}
	state := byte(cardActive)
	switch {
	case r.card == nil:
		state = cardAbsent
	case r.link == nil:
		state = cardInactive
	}
	message := binary.LittleEndian.AppendUint32([]byte{kind}, uint32(len(o.data)))
	message = append(message, request[5], request[6], o.status|state, o.code, o.specific)
	return Reply{o.took, append(message, o.data...)}
}
