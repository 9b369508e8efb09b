// Package link holds the ways to reach a printer. A link moves bytes, and says
// which of them have arrived. It knows nothing of jobs, clients or languages.
package link

import (
	"context"
	"fmt"
	"time"
)

// WriteSlice is how long one write waits for a slow printer.
const WriteSlice = 250 * time.Millisecond

// Link is a way to a printer. String names it as its setting does.
type Link interface {
	// Open fails, within a few seconds, if the printer is down.
	Open(ctx context.Context) (Conn, error)
	fmt.Stringer
}

// Conn is an open link. One goroutine reads while another does the rest, and
// Close may come from any. Only Read and Write wait for the printer.
type Conn interface {
	Traits() Traits
	// Write returns how much of b the link took. If the printer is slow, it returns
	// after WriteSlice with less than b, and no error. It does not keep b.
	Write(b []byte) (int, error)
	// Read waits for the printer's bytes. It fails once the link has ended, with
	// io.EOF if the printer hung up in good order.
	Read(b []byte) (int, error)
	// Undelivered returns how many of the written bytes have not reached the
	// printer. An error says that they never will, and the count still holds.
	Undelivered() (int, error)
	// End tells the printer that nothing follows. It is not called on a wire.
	End() error
	// Close ends any read, and drops what is undelivered. It may be called twice.
	Close()
}

// Traits are the ways in which links differ. A TCP connection has none of them.
type Traits struct {
	// IsWire says that all clients share one connection, which stays open. An
	// answer can then come after its asker's turn.
	IsWire bool
	// IsOneWay says that the printer's answers do not come back.
	IsOneWay bool
	// TakesOneJob says that End hands over all that was written, as one job. Until
	// then nothing counts as undelivered, and Close cancels the job.
	TakesOneJob bool
}

// PaperSensor is a Conn that can tell, without a question, that the printer has no paper.
type PaperSensor interface {
	IsOutOfPaper() bool
}
