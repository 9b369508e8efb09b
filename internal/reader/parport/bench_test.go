package parport_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/reader/parport"
	simport "scardgw/internal/sim/parport"
	"scardgw/internal/testutil/hextest"
)

const readAll = "00 B0 0000 00"

// clockTime is an SLE4442's whole read at 20 kHz: START, command, STOP, data and a last pulse.
const clockTime = (1 + 24 + 1 + 8*256 + 1) * 50 * time.Microsecond

// BenchmarkReadSLE4442 reports the time to read the whole card over its clock
// cycles at 20 kHz. The target is 1.3.
func BenchmarkReadSLE4442(b *testing.B) {
	port := simport.New(simport.Config{})
	port.Insert(0, named("sle4442"))
	slot, err := parport.Open(port, parport.Options{})
	require.NoError(b, err)
	defer slot.Close()
	_, err = slot.Reset(b.Context(), time.Time{})
	require.NoError(b, err)
	for b.Loop() {
		response, err := slot.Transmit(b.Context(), hextest.Bytes(readAll))
		require.NoError(b, err)
		require.Len(b, response, 256+2)
	}
	b.ReportMetric(float64(b.Elapsed())/float64(b.N)/float64(clockTime), "x-clock-cycles")
}

// The virtual clock counts the driver's waits, and nothing else.
func TestReadAddsNoClockCycles(t *testing.T) {
	run(t, "sle4442", func(t *testing.T) {
		r := newRig(t, named("sle4442"), setup{})
		r.reset()
		start := time.Now()
		_, err := r.try(readAll)
		require.NoError(t, err)
		require.Equal(t, clockTime, time.Since(start))
	})
}
