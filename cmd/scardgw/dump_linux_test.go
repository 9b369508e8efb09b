package main

import (
	"io"
	"testing"

	"github.com/creack/pty"
	"github.com/stretchr/testify/require"

	"scardgw/internal/sim/chip"
)

func TestDumpShowsProgressOnATerminal(t *testing.T) {
	screen, terminal, err := pty.Open()
	require.NoError(t, err)
	defer screen.Close()
	r := newDumpRig(t, chip.NewI2C(chip.Pattern(2048)))
	got := runDump(t, "", terminal, "--addr", r.addr)
	require.NoError(t, terminal.Close())
	require.Equal(t, exitOK, got.code)
	require.NotContains(t, got.stdout, "Reading")
	shown, _ := io.ReadAll(screen) // it ends in EIO
	require.Regexp(t, `\rReading: 1024 of 2048 bytes \(50%\) +\r.*\r +\r$`, string(shown))
}
