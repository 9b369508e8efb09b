package reader

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"scardgw/engine"
	"scardgw/internal/fault"
)

// turnWait is how long a slot waits for its neighbour. A poll and then a command
// may each wait, and together they must stay within 4 s.
const turnWait = 1500 * time.Millisecond

// device is an open reader with one or two slots, for one call at a time.
type device interface {
	Slot(index int) (engine.Slot, error)
	io.Closer
	fmt.Stringer
}

// shared lets the engines of a device's slots take turns on it. The device is
// open from the first slot's opening to the last one's closing, or its failure.
type shared struct {
	path string
	open func(context.Context) (device, error)
	turn chan struct{} // full during a call on the device

	mu      sync.Mutex
	current *connection
}

// connection is one opening of a device.
type connection struct {
	device
	users int // guarded by shared.mu
}

func newShared(path string, open func(context.Context) (device, error)) *shared {
	return &shared{path: path, open: open, turn: make(chan struct{}, 1)}
}

func (s *shared) slot(ctx context.Context, slotOf func(device) (engine.Slot, error)) (engine.Reader, error) {
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-ctx.Done():
		return nil, fmt.Errorf("%w: %w", engine.ErrReaderBusy, ctx.Err())
	}
	conn := s.join()
	if conn == nil {
		d, err := s.open(ctx)
		if err != nil {
			return nil, err
		}
		conn = &connection{device: d, users: 1}
		s.mu.Lock()
		s.current = conn
		s.mu.Unlock()
	}
	handle := &sharedSlot{shared: s, conn: conn, name: fmt.Sprintf("%s, on %s", conn.device, s.path)}
	var err error
	handle.slot, err = slotOf(conn.device)
	if err != nil {
		return nil, errors.Join(err, handle.Close())
	}
	return handle, nil
}

func (s *shared) join() *connection {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.current != nil {
		s.current.users++
	}
	return s.current
}

func (s *shared) isOpen(conn *connection) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.current == conn
}

// leave gives up a share of conn, and closes it after the last, or for all.
func (s *shared) leave(conn *connection, all bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	conn.users--
	isStillUsed := conn.users > 0 && !all
	if s.current != conn || isStillUsed {
		return nil
	}
	s.current = nil
	return conn.Close()
}

// sharedSlot is an [engine.Reader].
type sharedSlot struct {
	shared *shared
	conn   *connection
	slot   engine.Slot
	name   string
	// hasUnreportedChange says that a look after a wait found another card.
	hasUnreportedChange bool
}

// do runs a call in the slot's turn, and tells it whether it had to wait.
func (h *sharedSlot) do(call func(waited bool) error) error {
	s, waited := h.shared, false
	select {
	case s.turn <- struct{}{}:
	default:
		waited = true
		select {
		case s.turn <- struct{}{}:
		case <-time.After(turnWait):
			return fmt.Errorf("%w: %w with its other slot", engine.ErrNotSent, engine.ErrReaderBusy)
		}
	}
	defer func() { <-s.turn }()
	if !s.isOpen(h.conn) {
		return fmt.Errorf("%w: %w: it failed while serving its other slot", engine.ErrNotSent, engine.ErrUnreachable)
	}
	err := call(waited)
	if errors.Is(err, engine.ErrUnreachable) {
		_ = s.leave(h.conn, true) // the cause is in err
	}
	return err
}

func (h *sharedSlot) Status(ctx context.Context) (presence engine.Presence, err error) {
	err = h.do(func(bool) error {
		presence, err = h.slot.Status(ctx)
		if presence == engine.SameCard && h.hasUnreportedChange {
			presence = engine.NewCard
		}
		h.hasUnreportedChange = false
		return err
	})
	return presence, err
}

// lookBeforeReset keeps a change during the wait for the engine's next Status,
// as the reset would hide it. A slot that says NewCard twice cannot tell.
func (h *sharedSlot) lookBeforeReset(ctx context.Context) error {
	first, err := h.slot.Status(ctx)
	if err != nil || first != engine.NewCard {
		return err
	}
	second, err := h.slot.Status(ctx)
	h.hasUnreportedChange = second == engine.SameCard
	return err
}

func (h *sharedSlot) Reset(ctx context.Context, giveUp time.Time) (atr []byte, err error) {
	err = h.do(func(waited bool) error {
		if waited {
			if err := h.lookBeforeReset(ctx); err != nil {
				return err
			}
		}
		atr, err = h.slot.Reset(ctx, giveUp)
		return err
	})
	return atr, err
}

func (h *sharedSlot) Transmit(ctx context.Context, apdu []byte) (response []byte, err error) {
	err = h.do(func(waited bool) error {
		if waited {
			// The engine's own look at the card is from before the wait.
			switch presence, err := h.slot.Status(ctx); {
			case err != nil:
				return fault.NotSent(err)
			case presence != engine.SameCard:
				h.hasUnreportedChange = true
				return fmt.Errorf("%w: the card was taken out", engine.ErrNotSent)
			case fault.IsWithdrawn(ctx):
				return fmt.Errorf("%w: %w, and the client has left", engine.ErrNotSent, engine.ErrReaderBusy)
			}
		}
		response, err = h.slot.Transmit(ctx, apdu)
		return err
	})
	return response, err
}

func (h *sharedSlot) PowerOff(ctx context.Context) error {
	return h.do(func(bool) error { return h.slot.PowerOff(ctx) })
}

func (h *sharedSlot) Close() error   { return h.shared.leave(h.conn, false) }
func (h *sharedSlot) String() string { return h.name }
