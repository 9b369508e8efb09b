package printer

import (
	"errors"
	"net"
	"os"
	"time"
)

// writeSlice is how long one write waits for a slow printer.
const writeSlice = 250 * time.Millisecond

// connection is the way to the printer for one turn.
type connection interface {
	// read waits for replies. It returns io.EOF once the printer has hung up.
	read(b []byte) (int, error)
	// write returns how much the printer took. If the printer is slow, that is
	// less than b, and no error.
	write(b []byte) (int, error)
	// endInput tells the printer that nothing follows.
	endInput() error
	// unsent returns how many written bytes have not reached the printer.
	unsent() (int, error)
	// close ends any read or write. After a failure it drops what is unsent.
	close(failed bool)
}

func ignoreTimeout(n int, err error) (int, error) {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = nil
	}
	return n, err
}

type netConnection struct {
	conn       net.Conn
	hasSentFIN bool
}

func (c *netConnection) read(b []byte) (int, error) { return c.conn.Read(b) }

func (c *netConnection) write(b []byte) (int, error) {
	if err := c.conn.SetWriteDeadline(time.Now().Add(writeSlice)); err != nil {
		return 0, err
	}
	return ignoreTimeout(c.conn.Write(b))
}

func (c *netConnection) endInput() error {
	tcp, ok := c.conn.(interface{ CloseWrite() error })
	if !ok {
		return nil
	}
	err := tcp.CloseWrite()
	c.hasSentFIN = err == nil
	return err
}

func (c *netConnection) unsent() (int, error) {
	n, err := unacknowledged(c.conn)
	if c.hasSentFIN {
		n = max(0, n-1) // the FIN counts as a byte
	}
	return n, err
}

func (c *netConnection) close(failed bool) {
	if tcp, ok := c.conn.(interface{ SetLinger(int) error }); ok && failed {
		_ = tcp.SetLinger(0)
	}
	_ = c.conn.Close()
}
