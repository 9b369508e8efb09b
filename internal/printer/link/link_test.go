package link_test

import (
	"errors"
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"scardgw/internal/printer/link"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// patience bounds a wait that ends at once unless the test fails.
const patience = 30 * time.Second

func open(t *testing.T, l link.Link) link.Conn {
	t.Helper()
	conn, err := l.Open(t.Context())
	require.NoError(t, err)
	t.Cleanup(conn.Close)
	return conn
}

func everyByte(size int) []byte {
	b := make([]byte, size)
	for i := range b {
		b[i] = byte(i + i>>8)
	}
	return b
}

func writeAll(conn link.Conn, b []byte) error {
	for start := time.Now(); time.Since(start) < patience; {
		n, err := conn.Write(b)
		if b = b[n:]; len(b) == 0 || err != nil {
			return err
		}
	}
	return errors.New("the link takes nothing")
}

func read(t *testing.T, r io.Reader, size int) []byte {
	t.Helper()
	b := make([]byte, size)
	_, err := io.ReadFull(r, b)
	require.NoError(t, err)
	return b
}

func awaitDelivery(conn link.Conn) error {
	for start := time.Now(); time.Since(start) < patience; time.Sleep(time.Millisecond) {
		if n, err := conn.Undelivered(); n == 0 || err != nil {
			return err
		}
	}
	return errors.New("bytes stay undelivered")
}
