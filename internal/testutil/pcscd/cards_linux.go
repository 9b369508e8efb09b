package pcscd

import (
	"encoding/binary"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"scardgw/internal/testutil/program"
)

// InsertVicc inserts the card that Debian's vsmartcard-vpicc emulates. That
// package misplaces its modules, and knows PyCryptodome only by its old name.
func InsertVicc(t *testing.T) (pull func()) {
	requireInside(t)
	dir := t.TempDir()
	crypto := program.Output(t, exec.Command("/usr/bin/python3", "-c", "import Cryptodome; print(Cryptodome.__path__[0])"))
	require.NoError(t, os.Symlink(crypto, filepath.Join(dir, "Crypto")))
	cmd := exec.Command("vicc", "-t", "iso7816", "-H", "127.0.0.1", "-P", vpcdPort)
	cmd.Env = append(os.Environ(), "PYTHONDONTWRITEBYTECODE=1", "PYTHONPATH="+dir+":/usr/lib/python3/site-packages/virtualsmartcard")
	return program.Start(t, cmd).Kill
}

// Card is a card as the virtual reader sees it. One goroutine makes all calls.
type Card interface {
	PowerOff()
	// Reset powers the card if it is off, and returns its ATR.
	Reset() []byte
	// Exchange answers a command. After an error the card leaves the reader.
	Exchange(command []byte) ([]byte, error)
}

// Insert puts a card into the virtual reader, until pull is called or the test ends.
func Insert(t *testing.T, card Card) (pull func()) { return insertAt(t, vpcdPort, card) }

// InsertBack is Insert for [BackReader].
func InsertBack(t *testing.T, card Card) (pull func()) { return insertAt(t, backPort, card) }

func insertAt(t *testing.T, port string, card Card) (pull func()) {
	requireInside(t)
	conn, err := net.Dial("tcp", "127.0.0.1:"+port)
	require.NoError(t, err)
	var serving sync.WaitGroup
	serving.Go(func() {
		defer conn.Close()
		_ = serveVpcd(conn, card) // any error is the card's removal
	})
	pull = func() {
		_ = conn.Close() // it may be closed already
		serving.Wait()
	}
	t.Cleanup(pull)
	return pull
}

// serveVpcd answers vpcd's messages, each a two-byte length and a payload.
func serveVpcd(conn net.Conn, card Card) error {
	atr := card.Reset() // vpcd asks for it to see whether a card is in, even one that is off
	card.PowerOff()
	for {
		var size uint16
		if err := binary.Read(conn, binary.BigEndian, &size); err != nil {
			return err
		}
		request := make([]byte, size)
		_, err := io.ReadFull(conn, request)
		if err != nil {
			return err
		}
		var reply []byte
		switch string(request) {
		case "\x00":
			card.PowerOff()
			continue
		case "\x01", "\x02":
			atr = card.Reset()
			continue
		case "\x04":
			reply = atr
		default:
			reply, err = card.Exchange(request)
		}
		if err == nil {
			_, err = conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(reply))), reply...))
		}
		if err != nil {
			return err
		}
	}
}
