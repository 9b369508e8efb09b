package pcscd

import (
	"encoding/binary"
	"io"
	"net"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/sim/card"
	"scardgw/internal/testutil/hextest"
)

func pack(fields ...uint32) []byte {
	b, _ := binary.Append(nil, binary.NativeEndian, fields) // numbers always encode
	return b
}

// peer is a client that writes its requests by hand.
type peer struct {
	t    *testing.T
	conn net.Conn
}

func dial(t *testing.T, d *Daemon) peer {
	conn, err := d.Dial(t.Context())
	require.NoError(t, err)
	return peer{t, conn}
}

// ask returns the n bytes of a reply, or nil if the daemon hangs up.
func (p peer) ask(n int, request ...[]byte) words {
	reply := make(words, n)
	if _, err := p.conn.Write(slices.Concat(request...)); err != nil {
		return nil
	}
	if _, err := io.ReadFull(p.conn, reply); err != nil {
		return nil
	}
	return reply
}

// connect greets the daemon, and returns the handle, the protocol and the result.
func (p peer) connect(share uint32) (handle, protocol, result uint32) {
	require.Equal(p.t, words(pack(4, 4, 0)), p.ask(12, pack(12, 0x11, 4, 4, 0)))
	context := p.ask(12, pack(12, 0x01, 2, 0, 0)).get(1)
	name := make([]byte, 128)
	copy(name, "Simulated Reader 00 00")
	reply := p.ask(152, pack(152, 0x04, context), name, pack(share, 3, 0, 0, 0))
	return reply.get(35), reply.get(36), reply.get(37)
}

func withDaemon(t *testing.T, atr string, f func(*testing.T, *Daemon, *card.Processor)) {
	synctest.Test(t, func(t *testing.T) {
		d, c := New(Options{}), card.New(card.Config{ATR: hextest.Bytes(atr)})
		defer d.Close()
		d.Insert(0, c)
		f(t, d, c)
	})
}

func TestHangsUpOnABrokenRequest(t *testing.T) {
	withDaemon(t, "3B 00", func(t *testing.T, d *Daemon, _ *card.Processor) {
		assert.Nil(t, dial(t, d).ask(1, pack(0, 0x12)), "no handshake")
		for name, request := range map[string][]byte{
			"unknown call":   pack(0, 0x63),
			"wrong size":     pack(16, 0x01, 2, 0, 0, 0),
			"foreign handle": pack(8, 0x0B, 999, 0),
			"oversized APDU": pack(32, 0x09, 1, 1, 8, 65549, 1, 8, 258, 0),
		} {
			p := dial(t, d)
			p.connect(shareShared)
			assert.Nil(t, p.ask(1, request), name)
		}
	})
}

func TestRefusesAnotherVersion(t *testing.T) {
	withDaemon(t, "3B 00", func(t *testing.T, d *Daemon, _ *card.Processor) {
		assert.Equal(t, words(pack(4, 4, 0x8010001E)), dial(t, d).ask(12, pack(12, 0x11, 4, 5, 0)))
	})
}

func TestSharing(t *testing.T) {
	withDaemon(t, "3B 80 80 01 01", func(t *testing.T, d *Daemon, c *card.Processor) {
		first := dial(t, d)
		_, protocol, result := first.connect(shareShared)
		assert.Equal(t, []uint32{2, 0}, []uint32{protocol, result}, "T=1 is preferred")
		_, _, result = dial(t, d).connect(shareExclusive)
		assert.Equal(t, uint32(0x8010000B), result)

		require.NoError(t, first.conn.Close())
		synctest.Wait()
		second := dial(t, d)
		_, _, result = second.connect(shareExclusive)
		assert.Zero(t, result)
		assert.Equal(t, 1, c.Resets(), "neither leaving a shared card nor connecting resets it")

		require.NoError(t, second.conn.Close())
		synctest.Wait()
		assert.Equal(t, 2, c.Resets())
	})
}

func TestTableAndTransmit(t *testing.T) {
	withDaemon(t, "3B 02 14 50", func(t *testing.T, d *Daemon, c *card.Processor) {
		p := dial(t, d)
		h, _, _ := p.connect(shareExclusive)
		entry := p.ask(2944, pack(0, 0x12))[128:184]
		assert.Equal(t, words(slices.Concat(pack(1, 0x34, 0xFFFFFFFF), hextest.Bytes("3B021450"), make([]byte, 32), pack(4, 1))), entry)

		transmit := func(n int, protocol, room uint32, apdu string) words {
			command := hextest.Bytes(apdu)
			return p.ask(n, pack(32, 0x09, h, protocol, 8, uint32(len(command)), protocol, 8, room, 0), command)[24:]
		}
		assert.Equal(t, words(append(pack(3, 0), 0x00, 0x90, 0x00)), transmit(35, 1, 258, "00B0000001"))
		assert.Equal(t, words(pack(0, 0x80100008)), transmit(32, 1, 2, "00B0000001"))
		assert.Equal(t, words(pack(0, 0x8010000F)), transmit(32, 2, 258, "00B0000001"))
		assert.Equal(t, words(pack(0, 0x80100016)), transmit(32, 1, 258, "00A40000023F0000"), "case 4 is no TPDU")
		d.Insert(0, c)
		assert.Equal(t, words(pack(0, 0x80100069)), transmit(32, 1, 258, "00B0000001"))

		d.Close()
		_, err := d.Dial(t.Context())
		assert.ErrorContains(t, err, "not running")
	})
}
