package memcard_test

import (
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.bug.st/serial"

	"scardgw/internal/sim"
	simdrive "scardgw/internal/sim/chipdrive"
)

var readCards = []string{"sle4442", "sle4428", "24c16", "24c64"}

// wireTime is what size bytes take in the reader's 15-byte reads, which add
// three characters each. A character has 12 bits.
func wireTime(size int) time.Duration {
	return time.Duration(size+3*((size+14)/15)) * 12 * time.Second / 9600
}

// readWhole reads a card as "scardgw dump" does, with the engine's status query
// before each command.
func (r *rig) readWhole(size, chunk int) time.Duration {
	start := time.Now()
	for addr := 0; addr < size; addr += chunk {
		_, err := r.slot.Status(r.ctx)
		require.NoError(r, err)
		require.Len(r, r.send(readAPDU(addr, chunk)), min(chunk, size)+2)
	}
	return time.Since(start)
}

// bareReads times nothing but the 15-byte reads, with this machine's timers.
func bareReads(b *testing.B, size int) time.Duration {
	port, err := sim.NewLine(simdrive.New(simdrive.Config{}), sim.Options{Paced: true, BusyWait: true}).Open()
	require.NoError(b, err)
	require.NoError(b, port.SetMode(&serial.Mode{BaudRate: 9600, Parity: serial.EvenParity, StopBits: serial.TwoStopBits}))
	start := time.Now()
	for ; size > 0; size -= 15 {
		n := min(size, 15)
		command := 0x10 | byte(n-1)
		_, err := port.Write([]byte{command, command<<1 | 1})
		require.NoError(b, err)
		_, err = io.ReadFull(port, make([]byte, n+1))
		require.NoError(b, err)
	}
	return time.Since(start)
}

// BenchmarkReadCard reports the time to read a whole card over the wire time of
// the 15-byte reads: as computed, and as measured in the same run.
func BenchmarkReadCard(b *testing.B) {
	for _, name := range readCards {
		b.Run(name, func(b *testing.B) {
			card := named(name)
			size := len(eepromOf(card).Memory)
			r := newRigOn(b, card, simdrive.Micro, sim.Options{Paced: true, BusyWait: true})
			r.reset()
			var took time.Duration
			for b.Loop() {
				took += r.readWhole(size, 1024)
			}
			each := float64(took) / float64(b.N)
			b.ReportMetric(each/float64(wireTime(size)), "x-wire-time")
			b.ReportMetric(each/float64(bareReads(b, size)), "x-bare-reads")
		})
	}
}

// The simulated clock counts the characters on the line, and nothing else.
func TestReadAddsLittleToTheLine(t *testing.T) {
	for _, name := range readCards {
		run(t, name, func(t *testing.T) {
			card := named(name)
			size := len(eepromOf(card).Memory)
			r := newRigOn(t, card, simdrive.Micro, sim.Options{Paced: true})
			r.reset()
			for _, chunk := range []int{256, 1024} {
				ratio := float64(r.readWhole(size, chunk)) / float64(wireTime(size))
				t.Logf("%d bytes to a command: %.3f", chunk, ratio)
				require.InDelta(t, 1.05, ratio, 0.05)
			}
		})
	}
}
