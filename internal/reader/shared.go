package reader

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"scardgw/engine"
	"scardgw/internal/fault"
	"scardgw/internal/sdk"
)

// turnWait is how long a slot waits for its neighbour. A poll and then a command
// may each wait, and must leave time for the command's own work.
const turnWait = sdk.Patience * 3 / 10

// minTurnWait lets a call that is out of time still wait for a poll of the other slot.
const minTurnWait = 300 * time.Millisecond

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
	slots []*sharedSlot // those that are open; guarded by shared.mu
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
	handle := &sharedSlot{shared: s}
	if !s.join(handle, nil) {
		d, err := s.open(ctx)
		if err != nil {
			return nil, err
		}
		s.join(handle, &connection{device: d})
	}
	handle.name = fmt.Sprintf("%s, on %s", handle.conn.device, s.path)
	slot, err := slotOf(handle.conn.device)
	if err != nil {
		return nil, errors.Join(err, handle.Close())
	}
	if blind, ok := slot.(blindSlot); ok {
		blind.OnPause(handle.glanceAtNeighbour)
		slot = &watchedSlot{slot: blind}
	}
	handle.slot = slot
	return handle, nil
}

// join adds h to the open connection or else to fresh, and fails if there is neither.
func (s *shared) join(h *sharedSlot, fresh *connection) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.current = cmp.Or(s.current, fresh)
	if s.current == nil {
		return false
	}
	h.conn = s.current
	h.conn.slots = append(h.conn.slots, h)
	return true
}

func (s *shared) isOpen(conn *connection) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.current == conn
}

// closeIfOpen closes conn for all its slots. The caller holds s.mu.
func (s *shared) closeIfOpen(conn *connection) error {
	if s.current != conn {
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
	// heldUpUntil is when the other slot last ended a reset or a command.
	heldUpUntil atomic.Pointer[time.Time]
	// waitLimit, unless it is zero, is when the engine's command must have started.
	waitLimit time.Time
	// watching is the other slot, once this one has had its card powered.
	watching *watchedSlot
	// hasUnreportedChange says that a look after a wait found another card.
	hasUnreportedChange bool
}

// neighbour returns the device's other slot, or nil if that is not open.
func (h *sharedSlot) neighbour() *sharedSlot {
	h.shared.mu.Lock()
	defer h.shared.mu.Unlock()
	for _, other := range h.conn.slots {
		if other != h {
			return other
		}
	}
	return nil
}

// blindNeighbour returns the other slot if it needs watching, or else nil.
func (h *sharedSlot) blindNeighbour() *watchedSlot {
	other := h.neighbour()
	if other == nil {
		return nil
	}
	blind, _ := other.slot.(*watchedSlot)
	return blind
}

func (h *sharedSlot) glanceAtNeighbour() {
	if blind := h.blindNeighbour(); blind != nil {
		blind.glance(context.Background())
	}
}

// startWork comes before a reset or a command, which keeps the other slot out.
func (h *sharedSlot) startWork() {
	if blind := h.blindNeighbour(); blind != nil {
		blind.unseenSince = time.Now()
	}
}

// endWork tells the other slot that it has been kept out.
func (h *sharedSlot) endWork() {
	if other := h.neighbour(); other != nil {
		other.heldUpUntil.Store(new(time.Now()))
	}
	if blind := h.blindNeighbour(); blind != nil {
		blind.noteUnseen()
	}
}

// WasHeldUpSince tells the engine whether the other slot has had the device since a time.
func (h *sharedSlot) WasHeldUpSince(t time.Time) bool {
	until := h.heldUpUntil.Load()
	return until != nil && until.After(t)
}

// LimitWaits is how the engine says when its command must have started.
func (h *sharedSlot) LimitWaits(until time.Time) { h.waitLimit = until }

func (h *sharedSlot) maxWait() time.Duration {
	if h.waitLimit.IsZero() {
		return turnWait
	}
	return min(turnWait, max(minTurnWait, time.Until(h.waitLimit)))
}

// do runs a call in the slot's turn, and tells it whether it had to wait.
func (h *sharedSlot) do(call func(waited bool) error) error {
	s := h.shared
	waited := false
	select {
	case s.turn <- struct{}{}:
	default:
		waited = true
		select {
		case s.turn <- struct{}{}:
		case <-time.After(h.maxWait()):
			return fmt.Errorf("%w: %w with its other slot", engine.ErrNotSent, engine.ErrReaderBusy)
		}
	}
	defer func() { <-s.turn }()
	if !s.isOpen(h.conn) {
		return fmt.Errorf("%w: %w: it failed while serving its other slot", engine.ErrNotSent, engine.ErrUnreachable)
	}
	err := call(waited)
	if errors.Is(err, engine.ErrUnreachable) {
		s.mu.Lock()
		defer s.mu.Unlock()
		_ = s.closeIfOpen(h.conn) // the cause is in err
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

// lookAgain follows a wait, as the engine's own look at the card is from before it.
// A change is kept for the engine's next Status.
func (h *sharedSlot) lookAgain(ctx context.Context) error {
	presence, err := h.slot.Status(ctx)
	if err == nil && presence != engine.SameCard {
		h.hasUnreportedChange = true
	}
	return err
}

func (h *sharedSlot) Reset(ctx context.Context, giveUp time.Time) (atr []byte, err error) {
	err = h.do(func(waited bool) error {
		h.startWork()
		defer h.endWork()
		if waited {
			if err := h.lookAgain(ctx); err != nil {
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
		h.startWork()
		defer h.endWork()
		// Not ctx: the other card is no part of this command's trace or time.
		if blind := h.blindNeighbour(); blind != nil && blind.startWatch(context.Background()) {
			h.watching = blind
			waited = true
		}
		if waited {
			if err := h.checkAfterWait(ctx); err != nil {
				return fault.NotSent(err)
			}
		}
		response, err = h.slot.Transmit(ctx, apdu)
		return err
	})
	return response, err
}

// checkAfterWait says why a command that has had to wait must not start.
func (h *sharedSlot) checkAfterWait(ctx context.Context) error {
	if ctx.Err() != nil {
		return fmt.Errorf("%w with its other slot", engine.ErrReaderBusy)
	}
	switch err := h.lookAgain(ctx); {
	case err != nil:
		return err
	case h.hasUnreportedChange:
		return errors.New("the card was taken out")
	case fault.IsWithdrawn(ctx):
		return fmt.Errorf("%w, and the command is no longer due", engine.ErrReaderBusy)
	}
	return nil
}

func (h *sharedSlot) PowerOff(ctx context.Context) error {
	return h.do(func(bool) error {
		if err := h.slot.PowerOff(ctx); err != nil {
			return err
		}
		if h.watching != nil { // even if that slot has been closed since
			return h.watching.endWatch(ctx)
		}
		return nil
	})
}

// Close closes the device after its last slot.
func (h *sharedSlot) Close() error {
	h.shared.mu.Lock()
	defer h.shared.mu.Unlock()
	h.conn.slots = slices.DeleteFunc(h.conn.slots, func(other *sharedSlot) bool { return other == h })
	if len(h.conn.slots) > 0 {
		return nil
	}
	return h.shared.closeIfOpen(h.conn)
}

func (h *sharedSlot) String() string { return h.name }
