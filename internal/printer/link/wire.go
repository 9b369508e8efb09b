package link

import (
	"bytes"
	"context"
	"os"
	"sync"
	"time"
)

const (
	// staleWait is how long a device that was just opened gets to hand over old
	// input. An FTDI adapter holds bytes back for up to 16 ms.
	staleWait = 25 * time.Millisecond
	// idleRead is how often an idle line is read anew. Some of Windows' drivers
	// report an unplug only to a new call.
	idleRead = time.Second
)

// line is an open device.
type line interface {
	// send returns once the printer has all of b, or ctx has ended.
	send(ctx context.Context, b []byte) error
	// receive returns 0 and no error if nothing came in time.
	receive(b []byte, timeout time.Duration) (int, error)
	// close drops what is unsent, and ends receive.
	close()
}

// dropStaleInput reads away the answers to whoever had the device before.
func dropStaleInput(l line) error {
	stale := make([]byte, 4096)
	for range 16 {
		if n, err := l.receive(stale, staleWait); n == 0 {
			return err
		}
	}
	return nil
}

// wire is the Conn of a line. It has one piece in flight, which is undelivered
// until the driver says that all of it has gone. So a printer that stops takes
// no more than that piece with it, and the jobs behind it stay whole.
type wire struct {
	line      line
	pieceSize int
	traits    Traits
	ended     context.Context // its cause is the first failure
	end       context.CancelCauseFunc
	busy      chan struct{} // full while a piece is being sent
	closeLine func()

	mu          sync.Mutex
	undelivered int
}

func newWire(l line, pieceSize int, traits Traits) *wire {
	w := &wire{line: l, pieceSize: pieceSize, traits: traits, busy: make(chan struct{}, 1), closeLine: sync.OnceFunc(l.close)}
	w.ended, w.end = context.WithCancelCause(context.Background())
	return w
}

func (w *wire) Traits() Traits { return w.traits }

func (*wire) End() error { return nil }

func (w *wire) Write(b []byte) (n int, err error) {
	slice := time.NewTimer(WriteSlice)
	defer slice.Stop()
	for n < len(b) {
		select {
		case w.busy <- struct{}{}:
		case <-w.ended.Done():
			return n, context.Cause(w.ended)
		case <-slice.C:
			return n, nil
		}
		if err := context.Cause(w.ended); err != nil {
			<-w.busy
			return n, err
		}
		piece := bytes.Clone(b[n:min(len(b), n+w.pieceSize)])
		n += len(piece)
		w.setUndelivered(len(piece))
		go w.send(piece)
	}
	return n, nil
}

func (w *wire) send(piece []byte) {
	if err := w.line.send(w.ended, piece); err != nil {
		w.end(err)
	} else {
		w.setUndelivered(0)
	}
	<-w.busy
}

func (w *wire) setUndelivered(n int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.undelivered = n
}

func (w *wire) Undelivered() (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.undelivered, context.Cause(w.ended)
}

func (w *wire) Read(b []byte) (int, error) {
	for w.ended.Err() == nil {
		n, err := w.line.receive(b, idleRead)
		if n > 0 {
			return n, nil
		}
		if err != nil {
			w.awaitPiece() // it may have arrived just before the hang-up
			w.end(err)
		}
	}
	return 0, context.Cause(w.ended)
}

func (w *wire) awaitPiece() {
	select {
	case w.busy <- struct{}{}:
		<-w.busy
	case <-time.After(WriteSlice):
	}
}

func (w *wire) Close() {
	w.end(os.ErrClosed)
	w.closeLine()
}
