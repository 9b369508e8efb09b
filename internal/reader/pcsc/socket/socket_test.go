package socket

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"net"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/fault"
	"scardgw/internal/reader/pcsc/service"
	"scardgw/internal/sim/card"
	"scardgw/internal/testutil/sim/pcscd"
)

// The sizes are those of pcsc-lite's C structures.
func TestMessageSizes(t *testing.T) {
	for m, size := range map[message]int{
		&versionMessage{}: 12, &establishMessage{}: 12, &connectMessage{}: 152, &reconnectMessage{}: 24,
		&actionMessage{}: 12, &handleMessage{}: 8, &transmitMessage{}: 32,
	} {
		assert.Equal(t, size, binary.Size(m), "%T", m)
	}
	assert.Equal(t, 184, binary.Size(tableEntry{}))
}

func withDaemon(t *testing.T, opts pcscd.Options, f func(*testing.T, *pcscd.Daemon, *Daemon)) {
	synctest.Test(t, func(t *testing.T) {
		d := pcscd.New(opts)
		defer d.Close()
		f(t, d, &Daemon{Dial: d.Dial})
	})
}

func TestLastReaderOfEachKindOfDaemon(t *testing.T) {
	for name, tc := range map[string]struct {
		opts    pcscd.Options
		readers int
	}{
		"1.9.9":         {pcscd.Options{}, 16},
		"larger table":  {pcscd.Options{TableSize: 48}, 20},
		"smaller table": {pcscd.Options{TableSize: 2}, 1},
		"2.3.3":         {pcscd.Options{Minor: 5}, 3},
		"2.4.1":         {pcscd.Options{Minor: 5, AcceptsOlder: true}, 3},
		"2.5.1":         {pcscd.Options{Minor: 6, AcceptsOlder: true}, 17},
		"a later one":   {pcscd.Options{Minor: 7, AcceptsOlder: true}, 40},
	} {
		for i := range tc.readers {
			tc.opts.Readers = append(tc.opts.Readers, fmt.Sprintf("Reader %02X 00", i))
		}
		withDaemon(t, tc.opts, func(t *testing.T, d *pcscd.Daemon, system *Daemon) {
			d.Insert(tc.readers-1, card.New(card.Config{ATR: card.ZebraATR()}))
			c, err := system.Open(t.Context())
			require.NoError(t, err, name)
			names, err := c.Readers(t.Context())
			require.NoError(t, err, name)
			require.Equal(t, tc.opts.Readers, names, name)
			require.NoError(t, c.Connect(t.Context(), names[tc.readers-1], service.Exclusive, service.T1), name)
			atr, err := c.ATR(t.Context())
			require.NoError(t, err, name)
			assert.Equal(t, card.ZebraATR(), atr, name)
		})
	}
}

func TestUnknownVersions(t *testing.T) {
	for _, minor := range []uint32{2, 9} {
		withDaemon(t, pcscd.Options{Minor: minor}, func(t *testing.T, _ *pcscd.Daemon, system *Daemon) {
			_, err := system.Open(t.Context())
			assert.ErrorIs(t, err, fault.ErrUnreachable)
			assert.ErrorContains(t, err, fmt.Sprintf("pcscd speaks protocol 4.%d, and the gateway only 4.4 to 4.6", minor))
		})
	}
}

// lookForAnHour does what the engine does while its reader is missing.
func lookForAnHour(t *testing.T, system *Daemon) (lastErr error) {
	for range 3600 {
		var c service.Conn
		c, lastErr = system.Open(t.Context())
		if lastErr == nil {
			_, lastErr = c.Readers(t.Context())
			c.Close()
		}
		time.Sleep(time.Second)
	}
	return lastErr
}

func TestMissingReaderLeavesTheDaemonsLogAlone(t *testing.T) {
	for _, opts := range []pcscd.Options{{Minor: 5}, {Minor: 6, AcceptsOlder: true}} {
		withDaemon(t, opts, func(t *testing.T, d *pcscd.Daemon, system *Daemon) {
			d.Unplug(0)
			var connections int
			d.SetMishaps(func(call pcscd.Call) pcscd.Mishap {
				if call == pcscd.Establish {
					connections++
				}
				return pcscd.NoMishap
			})
			require.NoError(t, lookForAnHour(t, system))
			d.Restart()
			_, err := system.Open(t.Context())
			require.NoError(t, err, "the idle connection died with the daemon")
			assert.Equal(t, 3, d.LogLines(), "only the first offer is another version")
			assert.Equal(t, 2, connections)
		})
	}
}

func TestPolkitDenial(t *testing.T) {
	withDaemon(t, pcscd.Options{}, func(t *testing.T, d *pcscd.Daemon, system *Daemon) {
		d.Deny(true)
		err := lookForAnHour(t, system)
		assert.ErrorIs(t, err, service.ErrDenied)
		assert.ErrorIs(t, err, fault.ErrUnreachable)
		assert.ErrorContains(t, err, "polkit")
		assert.Less(t, d.LogLines(), 2*130)

		d.Deny(false)
		time.Sleep(lastPause)
		_, err = system.Open(t.Context())
		assert.NoError(t, err)
	})
}

func TestClosedConnectionCannotUseTheIdleSocket(t *testing.T) {
	withDaemon(t, pcscd.Options{}, func(t *testing.T, _ *pcscd.Daemon, system *Daemon) {
		old, err := system.Open(t.Context())
		require.NoError(t, err)
		old.Close()
		current, err := system.Open(t.Context())
		require.NoError(t, err)
		old.Close()
		_, err = old.Readers(t.Context())
		assert.ErrorIs(t, err, fault.ErrUnreachable)
		_, err = current.Readers(t.Context())
		assert.NoError(t, err)
	})
}

func TestSocketPath(t *testing.T) {
	t.Setenv("PCSCLITE_CSOCK_NAME", "")
	assert.Equal(t, "/run/pcscd/pcscd.comm", path())

	mine := filepath.Join(t.TempDir(), "s")
	t.Setenv("PCSCLITE_CSOCK_NAME", mine)
	var system Daemon
	_, err := system.Open(t.Context())
	assert.ErrorIs(t, err, fault.ErrUnreachable)
	assert.ErrorIs(t, err, service.ErrNotRunning)
	assert.ErrorContains(t, err, mine)

	listener, err := net.Listen("unix", mine)
	if err != nil && runtime.GOOS == "windows" {
		t.Skip("no Unix sockets here:", err)
	}
	require.NoError(t, err)
	defer listener.Close()
	d := pcscd.New(pcscd.Options{})
	defer d.Close()
	go func() {
		if conn, err := listener.Accept(); err == nil {
			_ = d.Attach(conn) // a failure shows in Open
		}
	}()
	_, err = system.Open(t.Context())
	assert.NoError(t, err)
}

// sink is a socket that takes anything.
type sink struct{ net.Conn }

func (sink) Write(b []byte) (int, error) { return len(b), nil }
func (sink) Close() error                { return nil }

// playback returns a connection to a daemon that replies with fixed bytes.
func playback(minor uint32, replies []byte) *conn {
	return &conn{socket: sink{}, minor: minor, replies: bufio.NewReader(bytes.NewReader(replies))}
}

func word(n uint32) []byte { return binary.NativeEndian.AppendUint32(nil, n) }

func entry(name string) []byte { return append([]byte(name), make([]byte, 184-len(name))...) }

func TestTableThatGrowsBetweenItsSizeAndItsEntries(t *testing.T) {
	c := playback(6, slices.Concat(word(1), entry("First 00 00"), entry(""), entry("Second 00 00"), word(3)))
	names, err := c.Readers(t.Context())
	require.NoError(t, err)
	assert.Equal(t, []string{"First 00 00", "Second 00 00"}, names)
	assert.Zero(t, c.replies.Buffered())
}

func FuzzTransmitReply(f *testing.F) {
	for _, m := range []transmitMessage{{ResponseLength: 2}, {}, {ResponseLength: 1 << 31}, {ResponseLength: 2, result: result{service.CardWasRemoved}}} {
		reply, err := binary.Append(nil, binary.NativeEndian, m)
		require.NoError(f, err)
		f.Add(append(reply, 0x90, 0x00))
	}
	f.Fuzz(func(t *testing.T, reply []byte) {
		response, err := playback(4, reply).Transmit(t.Context(), service.T1, []byte{0, 0, 0, 0})
		if err != nil {
			require.NotErrorIs(t, err, fault.ErrNotSent)
			return
		}
		require.Equal(t, slices.Concat(word(uint32(len(response))), word(0), response), reply[24:32+len(response)])
	})
}

func FuzzReaderTable(f *testing.F) {
	f.Add(slices.Concat(entry("Virtual PCD"), word(4), word(4), word(0)), uint32(4))
	f.Add(slices.Concat(word(1), bytes.Repeat([]byte{0xFE}, 184), word(1)), uint32(6))
	f.Fuzz(func(t *testing.T, replies []byte, minor uint32) {
		names, err := playback(minor, replies).Readers(t.Context())
		if err != nil {
			require.ErrorIs(t, err, fault.ErrUnreachable)
		}
		for _, name := range names {
			state, err := playback(minor, replies).State(t.Context(), name)
			if err != nil {
				require.ErrorIs(t, err, service.ReaderUnavailable)
			}
			require.LessOrEqual(t, len(state.ATR), 33)
		}
	})
}
