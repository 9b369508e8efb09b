package memcard

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"math/bits"

	"scardgw/internal/carddata"
	"scardgw/internal/trace"
)

// family describes an SLE chip with a code, and its twin without one.
type family struct {
	name      Type // of the chip with a code
	cardType  cardType
	main      Area
	maxSize   int
	security  Area // holds the error counter, and the code right behind it
	counterAt int
	allTries  byte // the counter's bits
	codeSize  int
}

var (
	sle4442 = family{
		name: SLE4442, cardType: typeTwoWire, main: TwoWire, maxSize: 256,
		security: TwoWireSecurity, counterAt: 0, allTries: 0x07, codeSize: 3,
	}
	sle4428 = family{
		name: SLE4428, cardType: typeThreeWire, main: ThreeWire, maxSize: 1024,
		security: ThreeWire, counterAt: 0x3FD, allTries: 0xFF, codeSize: 2,
	}
)

// sle is an SLE4432/42 or an SLE4418/28.
type sle struct {
	*family
	bus           Bus
	bytes         int
	needsCode     bool
	verified      bool
	verifiedByACS bool // and that by a command of class FF
	counter       byte // as last read
}

// answers returns [ErrNoAnswer] unless the chip that gave this header obeys the
// family's read command.
func (f *family) answers(ctx context.Context, bus Bus, header [HeaderSize]byte) error {
	// Not from address 0: other chips take a 3-wire command for a reset, and send
	// their header again.
	if err := expectBytes(ctx, bus, f.main, 1, header[1:]); err != nil {
		return err
	}
	if rest := header[1:]; firstOther(rest, 0xFF) >= 0 && firstOther(rest, 0x00) >= 0 {
		return nil
	}
	// A line that nothing moves reads the same, so look for a counter and a code.
	shown, err := f.readSecurity(ctx, bus)
	if err == nil && (shown[0] == 0 || !f.showsCode(shown)) {
		return ErrNoAnswer
	}
	return err
}

// readSecurity returns the error counter and the code, as the chip shows them.
func (f *family) readSecurity(ctx context.Context, bus Bus) ([]byte, error) {
	trace.Conceal(ctx)
	return fetch(ctx, bus, f.security, f.counterAt, 1+f.codeSize)
}

// lookForCode is readSecurity for a chip that is being opened. One whose counter
// is out of reach is taken to have a code, until a write shows otherwise.
func (f *family) lookForCode(ctx context.Context, bus Bus) ([]byte, error) {
	shown, err := f.readSecurity(ctx, bus)
	if errors.Is(err, ErrOutOfReach) {
		return make([]byte, len(shown)), nil
	}
	return shown, err
}

// showsCode tells the twins apart, which share a header, by what readSecurity
// returns after power-up. An SLE4432 has no security memory, and leaves the line
// high. An SLE4418 has plain data where an unverified code reads as zero.
func (f *family) showsCode(shown []byte) bool {
	if f.security == f.main {
		return firstOther(shown[1:], 0x00) < 0
	}
	return firstOther(shown, 0xFF) >= 0
}

func detectSLE(ctx context.Context, bus Bus, header [HeaderSize]byte, f *family) (chip, error) {
	shown, err := f.lookForCode(ctx, bus)
	if err != nil {
		return nil, err
	}
	size := min(cmp.Or(carddata.MemorySize(header[1]), f.maxSize), f.maxSize)
	c := &sle{family: f, bus: bus, bytes: size, needsCode: f.showsCode(shown)}
	if f.security != f.main && bytes.Equal(shown, []byte{f.allTries, 0, 0, 0}) {
		return c, nil // only an SLE4442 answers so
	}
	return c, f.answers(ctx, bus, header)
}

// openSLE still looks for the code of a type that has one, because a Verify would
// overwrite data on its twin.
func openSLE(ctx context.Context, bus Bus, header [HeaderSize]byte, f *family, t Type) (chip, error) {
	if err := f.answers(ctx, bus, header); err != nil {
		return nil, err
	}
	c := &sle{family: f, bus: bus, bytes: f.maxSize}
	if t != f.name {
		return c, nil
	}
	shown, err := f.lookForCode(ctx, bus)
	c.needsCode = f.showsCode(shown)
	return c, err
}

func (c *sle) size() int { return c.bytes }

func (c *sle) hasCode() bool { return c.needsCode }

func (c *sle) setType(t cardType) bool { return t == c.cardType }

// reachesSecurity reports whether main memory up to end takes in the counter
// or the code.
func (c *sle) reachesSecurity(end int) bool {
	return c.needsCode && c.security == c.main && end > c.counterAt
}

func (c *sle) read(ctx context.Context, addr int, p []byte) error {
	return c.bus.Read(ctx, c.main, addr, p)
}

func (c *sle) write(ctx context.Context, addr int, data []byte) (status, error) {
	if c.reachesSecurity(addr + len(data)) {
		// Writing back a saved image would set the code to zero, or block the card.
		return swRefused, nil
	}
	if c.needsCode && !c.verified {
		if open, err := c.takesWrites(ctx, addr, data); err != nil || !open {
			return swCodeNeeded, err
		}
		c.needsCode = false
	}
	return store(ctx, c.bus, c.main, addr, data, blockSize)
}

// takesWrites tells an SLE4418 whose last bytes happen to be zero from an SLE4428,
// by one byte of the write that was asked for. Only the former takes it.
func (c *sle) takesWrites(ctx context.Context, addr int, data []byte) (bool, error) {
	if c.security != c.main {
		return false, nil
	}
	old, err := fetch(ctx, c.bus, c.main, addr, len(data))
	i := firstChange(old, data)
	if err != nil || i < 0 {
		return false, err
	}
	sw, err := store(ctx, c.bus, c.main, addr+i, data[i:i+1], blockSize)
	return sw == swOK, err
}

func (c *sle) counterAndCode(ctx context.Context) (counter byte, code []byte, err error) {
	p, err := c.readSecurity(ctx, c.bus)
	c.counter = p[0] & c.allTries
	return c.counter, p[1:], err
}

func triesStatus(counter byte) status { return swTriesLeft | status(bits.OnesCount8(counter)) }

func (c *sle) triesLeft(ctx context.Context) (status, error) {
	if c.verified {
		return swOK, nil
	}
	counter, _, err := c.counterAndCode(ctx)
	return triesStatus(counter), err
}

func (c *sle) forgetCode(ctx context.Context) error {
	c.verified, c.verifiedByACS = false, false
	return c.bus.Restart(ctx)
}

func (c *sle) verify(ctx context.Context, code []byte) (status, error) {
	if len(code) != c.codeSize {
		return swWrongLength, nil
	}
	if c.verified {
		// An open chip lets its counter be erased, so any code would pass.
		if err := c.forgetCode(ctx); err != nil {
			return 0, err
		}
	}
	counter, _, err := c.counterAndCode(ctx)
	if err != nil || counter == 0 {
		return swBlocked, err
	}
	if err := c.bus.Present(ctx, c.security, counter&(counter-1), code); err != nil {
		return 0, err
	}
	counter, shown, err := c.counterAndCode(ctx)
	switch {
	case err != nil:
		return 0, err
	case counter != c.allTries:
		return triesStatus(counter), nil
	case !bytes.Equal(shown, code):
		// The counter is full, yet the chip is shut: it never took the try.
		return swNotWritten, nil
	}
	c.verified = true
	return swOK, nil
}

func (c *sle) changeCode(ctx context.Context, oldAndNew []byte) (status, error) {
	if len(oldAndNew) != 2*c.codeSize {
		return swWrongLength, nil
	}
	if sw, err := c.verify(ctx, oldAndNew[:c.codeSize]); err != nil || sw != swOK {
		return sw, err
	}
	return c.storeCode(ctx, oldAndNew[c.codeSize:])
}

func (c *sle) storeCode(ctx context.Context, code []byte) (status, error) {
	switch {
	case len(code) != c.codeSize:
		return swWrongLength, nil
	case !c.verified:
		return swCodeNeeded, nil
	}
	if err := c.bus.Write(ctx, c.security, c.counterAt+1, code); err != nil {
		return 0, err
	}
	_, shown, err := c.counterAndCode(ctx)
	if err != nil || !bytes.Equal(shown, code) {
		return swNotWritten, err
	}
	return swOK, nil
}
