package memcard_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"scardgw/internal/sim/chip"
)

func TestACSScripts(t *testing.T) {
	for name, dialogue := range map[string][]string{
		"sle4442": {
			"FF A4 0000 01 06", "9000",
			"FF B0 0000 04", "A2131091 9000",
			"FF B1 0000 04", "07 000000 9000",
			"FF D0 0040 02 CAFE", "6982",
			"FF D2 0001 03 A1B2C3", "6982",
			"FF 20 0000 03 FFFFFF", "9006",
			"FF 20 0000 02 1234", "6700", "FF 20 0000", "6700", "FF 20 0001 03 123456", "6A86", "FF B1 0000", "6700",
			"FF B1 0000 01", "06 9000",
			"FF 20 0000 03 123456", "9007",
			"FF D0 0040 02 CAFE", "9000",
			"FF B0 0040 02", "CAFE 9000",
			"FF D0 0000 01 00", "6581",
			"FF D2 0000 03 A1B2C3", "6A86", "FF D2 0001 02 A1B2", "6700",
			"FF D2 0001 03 A1B2C3", "9000",
			"FF A4 0000 01 06", "9000",
			"FF D0 0040 01 00", "6982",
			"FF 20 0000 03 123456", "9006",
			"00 20 0000 03 A1B2C3", "9000", "FF A4 0000 01 06", "9000", triesLeft, "9000",
			"FF 01 0000 01 04", "6A81", "FF CA 0000 00", "6E00",
		},
		"sle4428": {
			"FF A4 0000 01 05", "9000",
			"FF B1 0000 03", "FF 0000 9000",
			"FF D0 03FD 03 FF A1B2", "6982",
			"FF 20 0000 02 FFFF", "90FE",
			"FF 20 0000 02 1234", "90FF",
			"FF D0 03FD 03 00 A1B2", "6985", "FF D0 03FC 04 00 FF 0000", "6985", "FF D0 03FE 01 A1", "6985", "FF D0 03FD 01 FF", "6985",
			"FF D0 03FD 03 FF A1B2", "9000",
			"FF B1 0000 03", "FF A1B2 9000",
			"FF D0 03FE 02 C3D4", "9000",
			"FF 20 0000 02 C3D4", "90FF",
		},
		"24c64": {
			setLarge, "9000", "FF 01 0000 01 05", "9000", "FF 01 0000 01 08", "6A81", "FF 01 0000 02 0505", "6700",
			"FF D0 111E 04 DEADBEEF", "9000", "FF B0 111E 04", "DEADBEEF 9000",
			"FF 20 0000 03 123456", "6A81", "FF B1 0000 04", "6A81",
		},
		"kvk":       {"FF 20 0000 03 123456", "6A81", "FF D2 0001 03 123456", "6A81", "FF D0 00F0 01 00", "9000"},
		"phonecard": {"FF A4 0000 01 07", "9000", "FF B0 0008 02", "0080 9000", "FF D0 0009 01 00", "6581"},
	} {
		run(t, name, func(t *testing.T) {
			r := newRig(t, named(name))
			r.reset()
			r.expect(dialogue...)
		})
	}
}

func TestACSVerifySpendsOneTry(t *testing.T) {
	run(t, "to the last", func(t *testing.T) {
		const wrong, right = "FF 20 0000 03 000000", "FF 20 0000 03 123456"
		c := chip.NewSLE4442()
		r := newRig(t, c)
		r.reset()
		r.expect(right, "9007", wrong, "9006", wrong, "9004", wrong, "9000")
		require.Equal(t, 4, c.Guard.Tries)
		writes := c.Writes
		r.expect(right, "9000", "FF D0 0040 01 00", "6982")
		require.Equal(t, writes, c.Writes, "a blocked card is left alone")
	})
}
