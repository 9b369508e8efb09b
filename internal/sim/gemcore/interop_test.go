//go:build interop && linux

package gemcore_test

import (
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/gemcore"
	"scardgw/internal/testutil/hextest"
)

// Debian's driver for the GemPC 410 shares no code or author with the simulator.
func TestLibgempc410(t *testing.T) {
	libraries, err := filepath.Glob("/usr/lib/pcsc/drivers/serial/libGemPC410.so*")
	require.NoError(t, err)
	require.NotEmpty(t, libraries, "install libgempc410")
	harness := filepath.Join(t.TempDir(), "harness")
	output, err := exec.Command("gcc", "-Wall", "-rdynamic", "-o", harness, "testdata/harness.c", "-ldl").CombinedOutput()
	require.NoError(t, err, "gcc: %s", output)

	for protocol, atr := range []string{"3B021450", "3B800181"} {
		t.Run(fmt.Sprintf("T=%d", protocol), func(t *testing.T) {
			t.Parallel()
			c := card.New(card.Config{ATR: hextest.Bytes(atr)})
			reader := gemcore.New(gemcore.Config{})
			line := sim.NewLine(reader, sim.Options{})
			line.Insert(0, c)
			pty, err := sim.ServePTY(line, "")
			require.NoError(t, err)
			defer pty.Close()

			args, want := []string{libraries[0], pty.Device(), strconv.Itoa(protocol)}, []string{atr}
			for _, step := range conversation(protocol) {
				args, want = append(args, step[0]), append(want, step[1])
			}
			ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
			defer cancel()
			var log strings.Builder
			run := exec.CommandContext(ctx, harness, args...)
			run.Stderr = &log
			output, err := run.Output()
			require.NoError(t, err, log.String())
			require.Equal(t, want, strings.Fields(string(output)))
			line.Inspect(func() {
				require.False(t, c.Powered())
				require.Equal(t, 38400, reader.Baud())
			})
		})
	}
}

// conversation is APDUs and their responses, on both sides of each size at which
// long data begins.
func conversation(protocol int) [][2]string {
	steps := [][2]string{
		{"8010000008", "C91C92AA6619A0009000"},
		{"00440000", "6D00"},
		{"8010000001", "6C08"},
		{"002000000431323334", "9000"},
	}
	for _, n := range []int{1, 247, 248, 249, 250, 251, 252, 253, 254, 255} {
		data := make([]byte, n)
		for i := range data {
			data[i] = byte(n + 3*i)
		}
		steps = append(steps,
			[2]string{fmt.Sprintf("00D60000%02X%X", n, data), "9000"},
			[2]string{fmt.Sprintf("00B00000%02X", n), fmt.Sprintf("%X9000", data)})
		if protocol == 1 {
			steps = append(steps, [2]string{fmt.Sprintf("80EE0000%02X%X00", n, data), fmt.Sprintf("%X9000", data)})
		}
	}
	return append(steps, [2]string{"00B0010000", ramp(256) + "9000"})
}
