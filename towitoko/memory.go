package towitoko

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"scardgw/internal/fault"
	"scardgw/internal/serialport/wire"
)

// ErrNoAcknowledge means that no I2C chip answers at an address.
var ErrNoAcknowledge = errors.New("no I2C chip acknowledges")

var (
	errCardGone    = fmt.Errorf("%w: it was pulled out", fault.ErrNoCard)
	errCardChanged = fmt.Errorf("%w: the card may have been swapped", fault.ErrNoATR)
	errMessageLost = errors.New("a message to or from the reader was lost or damaged")
)

const (
	statusNoAcknowledge = 0x10

	maxRead      = 15
	readAttempts = 3
	// i2cWriteTime is how long a slow I2C chip ignores the bus after a write. The
	// reader may acknowledge the write before that.
	i2cWriteTime = 10 * time.Millisecond
	// internPause is what a CHIPDRIVE intern needs after a write.
	internPause = 90 * time.Millisecond
)

// ResetMemory gives a powered memory card a synchronous reset, and fills p with
// what it then sends: first its four header bytes, or all FF.
//
// This and the other memory calls fail if the slot is empty, or if a change of
// card has not yet been reported by Status. So they never take an empty slot for
// blank memory, and never carry on with another card.
func (s *Slot) ResetMemory(ctx context.Context, p []byte) error {
	if err := s.readAfter(ctx, []byte{0x70, 0x80, 0x62, 0x0F}, false, p); err != nil {
		return fmt.Errorf("resetting the memory card: %w", err)
	}
	return nil
}

// ReadMemory fills p from addr on. With an empty p, it checks only that an I2C
// chip acknowledges the address.
func (s *Slot) ReadMemory(ctx context.Context, m Memory, addr int, p []byte) error {
	err := m.check(addr, 1)
	if m == TwoWireSecurity && addr != 0 {
		err = errors.New("the security memory is read only from its start")
	}
	if err == nil {
		err = s.readAfter(ctx, m.readFrom(addr), m.isI2C(), p)
	}
	if err != nil {
		return fmt.Errorf("reading at %04X: %w", addr, err)
	}
	return nil
}

// WriteMemory writes data, which must cross no 256-byte boundary and no page of
// an I2C chip. Nothing is sent twice. A chip may ignore a write without a sign,
// so read it back.
func (s *Slot) WriteMemory(ctx context.Context, m Memory, addr int, data []byte) error {
	err := m.check(addr, len(data))
	if err == nil && m.isI2C() {
		err = s.primeI2C(ctx, m)
	}
	if err == nil {
		err = s.program(ctx, m, m.writeTo(addr, data))
	}
	if err != nil {
		return fmt.Errorf("writing at %04X: %w", addr, s.classifyFailure(ctx, err))
	}
	return nil
}

// PresentCode spends one try of an SLE4442 (TwoWireSecurity, three bytes) or an
// SLE4428 (ThreeWire, two bytes). counter is the card's error counter with one
// more bit cleared. Nothing is sent twice. If the code was right, the counter is
// full again afterwards.
func (s *Slot) PresentCode(ctx context.Context, m Memory, counter byte, code []byte) error {
	steps, err := m.codeEntry(counter, code)
	if err == nil {
		err = s.program(ctx, m, steps)
	}
	if err != nil {
		return fmt.Errorf("presenting the code: %w", s.classifyFailure(ctx, err))
	}
	return nil
}

// readAfter sends start and reads p. After a lost message it begins again, as
// nobody knows how far the chip's address has moved.
func (s *Slot) readAfter(ctx context.Context, start []byte, i2c bool, p []byte) error {
	err := errNoReply
	for try := 0; try < readAttempts && errors.Is(err, errNoReply); try++ {
		err = s.tryRead(ctx, start, i2c, p)
		if errors.Is(err, errNoReply) {
			if _, gone := s.requireSameCard(ctx); gone != nil {
				return gone
			}
		}
	}
	if errors.Is(err, errNoReply) {
		return errMessageLost
	}
	return err
}

func (s *Slot) tryRead(ctx context.Context, start []byte, i2c bool, p []byte) error {
	if _, err := s.step(ctx, start, 0); err != nil {
		return err
	}
	if i2c {
		status, err := s.requireSameCard(ctx)
		if err == nil && status&statusNoAcknowledge != 0 {
			return ErrNoAcknowledge
		}
		if err != nil || len(p) == 0 {
			return err
		}
	}
	for part := range slices.Chunk(p, maxRead) {
		reply, err := s.step(ctx, []byte{0x10 | byte(len(part)-1)}, len(part))
		if err != nil {
			return err
		}
		copy(part, reply)
	}
	_, err := s.requireSameCard(ctx)
	return err
}

// primeI2C is the read of one byte that the vendor puts before an I2C write.
func (s *Slot) primeI2C(ctx context.Context, m Memory) error {
	if _, err := s.step(ctx, m.readFrom(0), 0); err != nil {
		return err
	}
	_, err := s.step(ctx, []byte{0x7E, 0x10}, 1)
	return err
}

// program runs steps.
func (s *Slot) program(ctx context.Context, m Memory, steps []writeStep) error {
	for _, w := range steps {
		if _, err := s.step(ctx, w.target, 0); err != nil {
			return err
		}
		for part := range slices.Chunk(w.data, s.reader.model.maxWrite()) {
			if err := s.sendData(ctx, m, part); err != nil {
				return err
			}
		}
	}
	return nil
}

// sendData looks at the card's status right before the command reaches the chip.
func (s *Slot) sendData(ctx context.Context, m Memory, data []byte) error {
	if err := wire.Sleep(ctx, time.Until(s.chipBusyUntil)); err != nil {
		return err
	}
	if _, err := s.requireSameCard(ctx); err != nil {
		return err
	}
	if _, err := s.step(ctx, dataCommand(data), 0); err != nil {
		return err
	}
	if m.isI2C() {
		s.chipBusyUntil = time.Now().Add(i2cWriteTime)
	}
	if s.reader.model == Intern {
		return wire.Sleep(ctx, internPause)
	}
	return nil
}

// step is queryOnce, but a reply with anything behind it counts as damaged: the
// reader may have run more than was sent, and moved its address.
func (s *Slot) step(ctx context.Context, command []byte, n int) ([]byte, error) {
	reply, err := s.queryOnce(ctx, command, n)
	if err != nil {
		return nil, err
	}
	if extra, err := s.reader.line.Drain(ctx, 0); err != nil || extra == 0 {
		return reply, err
	}
	if _, err := s.reader.line.Drain(ctx, commandGap); err != nil {
		return nil, err
	}
	return nil, errGarbled
}

func (s *Slot) requireSameCard(ctx context.Context) (status byte, err error) {
	status, err = s.status(ctx)
	switch {
	case err != nil:
		return 0, err
	case status&statusPresent == 0:
		return 0, errCardGone
	case s.hasUnreportedChange:
		return 0, errCardChanged
	}
	return status, nil
}

// classifyFailure keeps one lost message from counting as a lost reader.
func (s *Slot) classifyFailure(ctx context.Context, err error) error {
	if !errors.Is(err, errNoReply) {
		return err
	}
	if _, err := s.requireSameCard(ctx); err != nil {
		return err
	}
	return errMessageLost
}
