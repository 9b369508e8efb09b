package main

import (
	"testing"

	"github.com/stretchr/testify/require"
	"go.bug.st/serial"

	"scardgw/internal/sim/chipdrive"
)

func TestSimReadings(t *testing.T) {
	flags := simFlags{model: "kartenzwerg2", cards: [2]string{"t1", "none"}}
	for reading, want := range map[string]serial.Parity{"": serial.NoParity, "KartenZwerg2-8E2": serial.EvenParity} {
		flags.reading = reading
		device, err := flags.device("towitoko")
		require.NoError(t, err)
		require.Equal(t, want, device.(*chipdrive.Reader).Framing().Parity)
	}

	flags.model, flags.reading = "micro", "late-atr"
	for reader, offered := range map[string]string{"gemcore": "ignores-a1", "tda8006": "any-header"} {
		_, err := flags.device(reader)
		require.ErrorContains(t, err, `has no "late-atr"`)
		require.ErrorContains(t, err, offered)
	}
}
