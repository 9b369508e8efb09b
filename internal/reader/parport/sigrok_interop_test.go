//go:build interop

package parport_test

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"scardgw/internal/memcard"
)

func sigrok(t *testing.T, vcd, chip string) []string {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), "sigrok-cli", "-I", "vcd", "-i", vcd,
		"-P", "i2c:scl=CLK:sda=IO,eeprom24xx:chip="+chip, "-A", "eeprom24xx=ops").CombinedOutput()
	require.NoError(t, err, "%s", out)
	return strings.Split(strings.TrimSpace(strings.ReplaceAll(string(out), "eeprom24xx-1: ", "")), "\n")
}

func TestSigrokDecodesI2C(t *testing.T) {
	for _, c := range []struct{ name, chip, readAt, writeAt string }{
		{"24c16", "generic", "10", "40"},
		{"24c64", "microchip_24lc64", "0010", "0040"},
	} {
		vcd := record(t, c.name, setup{cardType: memcard.Type(c.name)}, func(r *rig) {
			r.reset()
			r.expect("00 B0 0010 03", "70777E 9000", write, "9000")
		})
		require.Equal(t, []string{
			"Sequential random read (addr=" + c.readAt + ", 3 bytes): 70 77 7E",
			"Page write (addr=" + c.writeAt + ", 4 bytes): DE AD BE EF",
			"Sequential random read (addr=" + c.writeAt + ", 4 bytes): DE AD BE EF",
		}, sigrok(t, vcd, c.chip))
	}
}
