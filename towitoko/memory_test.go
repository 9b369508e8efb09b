package towitoko

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"

	"scardgw/internal/fault"
	"scardgw/internal/testutil/hextest"
)

const stillIn = query + "< 43 85\n"

// acked is commands that the reader acknowledges.
func acked(commands ...string) (dialogue string) {
	for _, command := range commands {
		dialogue += "> " + command + "\n< 01\n"
	}
	return dialogue
}

// programmed is a target command, and data for it.
func programmed(target, data string) string { return acked(target) + stillIn + acked(data) }

func TestMemoryReads(t *testing.T) {
	for name, c := range map[string]struct {
		memory         Memory
		addr           int
		dialogue, want string
	}{
		"2-wire counter": {TwoWireSecurity, 0, acked("70 64 42 31 00 00 65 0F 80") + "> 13 27\n< 07 00 00 00 6F\n", "07000000"},
		"3-wire counter": {ThreeWire, 0x3FD, acked("70 A0 42 CE FD FD 80 50 0F 17") + "> 10 21\n< FF FC\n", "FF"},
		"2-wire":         {TwoWire, 0x40, acked("70 64 42 30 40 00 65 0F A4") + "> 13 27\n< DE AD BE EF BA\n", "DEADBEEF"},
		"3-wire": {ThreeWire, 0x100, acked("70 A0 42 4E 00 00 80 50 0F 57") +
			"> 1E 3D\n< 01 08 0F 16 1D 24 2B 32 39 40 47 4E 55 5C 63 83\n> 11 23\n< D3 DA FD\n", "01080F161D242B323940474E555C63 D3DA"},
		"small I2C": {SmallI2C, 0x140, acked("7C 64 41 A2 40 64 40 A3 0F B6") + stillIn + "> 10 21\n< FF FC\n", "FF"},
		"large I2C": {LargeI2C, 0x1140, acked("7C 64 42 A0 11 40 64 40 A1 0F 47") + stillIn + "> 10 21\n< FF FC\n", "FF"},
	} {
		t.Run(name, func(t *testing.T) {
			replay(t, c.dialogue+stillIn, func(t *testing.T, s *Slot) {
				got := make([]byte, len(hextest.Bytes(c.want)))
				require.NoError(t, s.ReadMemory(t.Context(), c.memory, c.addr, got))
				require.Equal(t, hextest.Bytes(c.want), got)
			})
		})
	}
}

func TestMemoryWrites(t *testing.T) {
	const prime, beef = "> 7E 10 DA\n< FF FC\n", "43 DE AD BE EF 0F BA"
	for name, c := range map[string]struct {
		memory         Memory
		addr           int
		data, dialogue string
	}{
		"2-wire":      {TwoWire, 0x40, "DEADBEEF", programmed("72 6E 40 38 03 0F B9", beef)},
		"3-wire":      {ThreeWire, 0x140, "DEADBEEF", programmed("73 67 6E 40 73 02 0F 5B", beef)},
		"small I2C":   {SmallI2C, 0x140, "DEADBEEF", acked("7C 64 41 A0 00 64 40 A1 0F 36") + prime + programmed("7E 66 6E 40 A2 00 0F 1B", beef)},
		"large I2C":   {LargeI2C, 0x1140, "DEADBEEF", acked("7C 64 42 A0 00 00 64 40 A1 0F 0B") + prime + programmed("7F 66 6E 40 11 A0 0F 84", beef)},
		"2-wire code": {TwoWireSecurity, 1, "123456", programmed("72 6E 01 39 03 0F A5", "42 12 34 56 0F 90")},
		"3-wire code": {ThreeWire, 0x3FE, "1234", programmed("73 67 6E FE F3 02 0F B4", "40 12 0F 53") + programmed("73 67 6E FF F3 02 0F A4", "40 34 0F CB")},
	} {
		t.Run(name, func(t *testing.T) {
			replay(t, c.dialogue, func(t *testing.T, s *Slot) {
				require.NoError(t, s.WriteMemory(t.Context(), c.memory, c.addr, hextest.Bytes(c.data)))
			})
		})
	}
}

func TestOnlyAFullWriteHasNoEndMark(t *testing.T) {
	data := bytes.Repeat([]byte{0x55}, 15)
	require.Equal(t, append([]byte{0x4E}, data...), dataCommand(data))
	require.Equal(t, append(append([]byte{0x4D}, data[:14]...), 0x0F), dataCommand(data[:14]))
}

func TestPresentCode(t *testing.T) {
	replay(t, programmed("72 6E 00 39 03 0F B5", "40 06 0F 03")+
		programmed("72 6E 01 33 03 0F F5", "42 12 34 56 0F 90")+
		programmed("72 6E 00 39 03 0F B5", "40 FF 0F E4")+
		programmed("73 67 6E FD F2 02 0F 8C", "40 FE 0F E0")+
		programmed("73 67 6E FE CD 02 0F 45", "40 12 0F 53")+
		programmed("73 67 6E FF CD 02 0F 55", "40 34 0F CB")+
		programmed("73 67 6E FD F3 02 0F 84", "40 FF 0F E4"), func(t *testing.T, s *Slot) {
		require.NoError(t, s.PresentCode(t.Context(), TwoWireSecurity, 0x06, []byte{0x12, 0x34, 0x56}))
		require.NoError(t, s.PresentCode(t.Context(), ThreeWire, 0xFE, []byte{0x12, 0x34}))
	})
}

func TestMemoryFailures(t *testing.T) {
	replay(t, acked("7C 64 41 A0 00 64 40 A1 0F 36")+query+"< 53 A5\n"+
		acked("72 6E 00 39 03 0F B5")+stillIn+"> 40 06 0F 03 # and no acknowledgement\n"+stillIn+
		acked("70 80 62 0F 9B")+"> 10 21\n< FF FC\n"+query+"< 83 04\n", func(t *testing.T, s *Slot) {
		ctx, one := t.Context(), make([]byte, 1)
		require.ErrorIs(t, s.ReadMemory(ctx, SmallI2C, 0, nil), ErrNoAcknowledge)
		require.ErrorIs(t, s.PresentCode(ctx, TwoWireSecurity, 0x06, []byte{1, 2, 3}), errMessageLost)
		require.ErrorIs(t, s.ResetMemory(ctx, one), fault.ErrNoCard)

		// None of these reaches the line.
		require.ErrorContains(t, s.ReadMemory(ctx, TwoWire, 256, one), "outside")
		require.ErrorContains(t, s.ReadMemory(ctx, 0, 0, one), "outside")
		require.ErrorContains(t, s.ReadMemory(ctx, TwoWireSecurity, 1, one), "from its start")
		require.ErrorContains(t, s.WriteMemory(ctx, ThreeWire, 0xFF, []byte{1, 2}), "boundary")
		require.ErrorContains(t, s.PresentCode(ctx, ThreeWire, 0xFE, []byte{1, 2, 3}), "no code of 3 bytes")
	})
}
