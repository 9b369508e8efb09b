package explain_test

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/carddata/explain"
	"scardgw/internal/testutil/hextest"
)

const zebra = "3B E3 00 FF 91 81 71 26 44 00 54 54 54"

func explained(t *testing.T, atr string) explain.Card {
	t.Helper()
	card, err := explain.ATR(hextest.Bytes(atr))
	require.NoError(t, err)
	return card
}

func TestZebrasExampleInWords(t *testing.T) {
	assert.Equal(t, []explain.Fact{
		{Label: "ATR", Value: zebra},
		{Label: "Card", Value: "processor card"},
		{Label: "Convention", Value: "direct"},
		{Label: "Protocols", Value: "T=1"},
		{Label: "Mode", Value: "specific"},
		{Label: "Rate", Value: "9600 bps"},
		{Label: "Guard time", Value: "minimum"},
		{Label: "IFSC", Value: "38 bytes"},
		{Label: "T=1 checksum", Value: "LRC"},
		{Label: "T=1 waiting times", Value: "block 1601.1 ms (BWI 4), character 2.8 ms (CWI 4)"},
		{Label: "Voltage", Value: "not stated"},
		{Label: "Historical bytes", Value: `54 54 54 ("TTT")`},
		{Label: "TCK", Value: "missing"},
		{Label: "Oddity", Value: "the check byte TCK is missing"},
	}, explained(t, zebra).Facts())
}

func TestFacts(t *testing.T) {
	for _, c := range []struct{ atr, label, value string }{
		{"3F 00", "Convention", "inverse"},
		{"3B 00", "Historical bytes", "none"},
		{"3B 00", "TCK", "not needed"},
		{"3B 00", "T=0 waiting time", "1000.0 ms (WI 10)"},
		{"3B 40 05", "Guard time", "5 etu extra"},
		{"3B 10 95", "Rate", "9600 bps, and up to 111600 bps by PPS (Fi 512, Di 16)"},
		{"3B 10 71", "Oddity", "TA1 is 71, a reserved value"},
		{"3B 90 71 11 01 F1", "Rate", "unknown"},
		{"3B 90 18 10 10", "Rate", "9600 bps"}, // TA2 says that TA1 does not apply
		{"3B F0 12 00 FF 91 81 B1 7C 45 1F 03 99", "Rate", "19200 bps (Fi 372, Di 2)"},
		{"3B F0 12 00 FF 91 81 B1 7C 45 1F 03 99", "Voltage", "5 V, 3 V"},
		{"3B F0 12 00 FF 91 81 B1 7C 45 1F 03 99", "TCK", "correct"},
		{"3B 80 81 41 01 41", "T=1 checksum", "CRC"},
		{"3B 80 80 01 01", "Protocols", "T=0, T=1; the gateway uses T=0"},
		{"3B 80 0E 8E", "Oddity", "the card speaks T=14, and the gateway only T=0 and T=1"},
		{"3B 02 14 50 11", "Oddity", "1 spare byte after its end: 11"},
		{"3B 04 60 89", "Oddity", "it announces 4 historical bytes but has 2"},
		{"3B 86 80 01 06 75 77 81 02 8F 00", "Oddity", "the check byte TCK is 00 but should be 0F"},
		{"3B 05 1B 5B 0A 9B 41", "Historical bytes", `1B 5B 0A 9B 41 (".[..A")`},
		{"A2 13 10 91", "Bus", "2-wire"},
		{"A2 13 10 91", "Size", "256 bytes"},
		{"92 23 10 91", "Bus", "3-wire"},
		{"92 23 10 91", "Size", "1024 bytes"},
		{"82 4B 10 84", "Size", "32768 bytes"},
		{"82 03 10 84", "Size", "not stated"},
		{"3B 04 A2 13 10 91", "Bus", "2-wire"},
		{"3B 04 A2 13 10 91", "Size", "256 bytes"},
		{"3B 04 92 23 10 91", "Size", "1024 bytes"},
		{"3B 04 49 32 43 2E", "Bus", "I2C"},
		{"3B 04 FF FF FF FF", "Bus", "I2C"},
		{"3B 04 1B F4 3F 54", "Card", "memory card without a standard header, such as a phone card"},
		{"3B 04 41 11 77 81", "Card", "processor card"},
		{"3B 04 01 02 03 04", "Note", "a PC/SC reader also gives this ATR to a memory card that starts with 01 02 03 04"},
		{"3B8F8001804F0CA000000306 0D 0000 00000000 65", "Bus", "I2C"},
		{"3B8F8001804F0CA000000306 0E 0000 00000000 66", "Bus", "I2C"},
		{"3B8F8001804F0CA000000306 0F 0000 00000000 67", "Bus", "2-wire"},
		{"3B8F8001804F0CA000000306 10 0000 00000000 78", "Bus", "3-wire"},
		{"3B8F8001804F0CA000000306 03 0001 00000000 6A", "Card", "processor card"},
		{"2F F4 FF 51", "Card", "memory card without a standard header, such as a phone card"},
		{"3B F4 E8 56", "Card", "memory card without a standard header, such as a phone card"},
		{"AF F4 FF 51", "Card", "memory card without a standard header, such as a phone card"},
	} {
		assert.Contains(t, explained(t, c.atr).Facts(), explain.Fact{Label: c.label, Value: c.value}, c.atr)
	}
}

func TestJSON(t *testing.T) {
	for atr, want := range map[string]string{
		"A2 13 10 91": `{"atr":"A2131091","memory":{"bus":"2-wire","size_bytes":256},"oddities":[]}`,
		"3B 91 18 80 01 41 49": `{"atr":"3B911880014149","oddities":[],"processor":{
			"convention":"direct","protocols":["T=0","T=1"],"protocol":"T=0","mode":"negotiable",
			"fi":372,"di":12,"initial_rate_bps":9600,"max_rate_bps":115200,"extra_guard_etu":0,
			"t0":{"wi":10,"wait_ms":1000},
			"t1":{"ifsc":32,"checksum":"LRC","bwi":4,"cwi":13,"block_wait_ms":1601.1,"char_wait_ms":854.5},
			"voltages":[],"historical":"41","historical_text":"A","tck":"correct"}}`,
	} {
		got, err := json.Marshal(explained(t, atr))
		require.NoError(t, err)
		assert.JSONEq(t, want, string(got))
	}
}

func TestUnreadableATRs(t *testing.T) {
	for _, atr := range []string{"", "3B", "3B E3 00 FF", "A2 13 10", "00 A4 00 00 02"} {
		_, err := explain.ATR(hextest.Bytes(atr))
		assert.Error(t, err, atr)
	}
}

func TestStatusWords(t *testing.T) {
	for _, c := range []struct {
		sw      explain.Status
		ok      bool
		meaning string
	}{
		{0x9000, true, "success"},
		{0x6101, true, "success, and GET RESPONSE has 1 byte"},
		{0x6100, true, "success, and GET RESPONSE has 256 bytes or more"},
		{0x9F16, true, "success, and GET RESPONSE has 22 bytes"},
		{0x6C00, false, "wrong Le: the card has 256 bytes"},
		{0x63C2, false, "not verified: 2 tries left"},
		{0x63C1, false, "not verified: 1 try left"},
		{0x6282, false, "warning: the end came before Le bytes were read"},
		{0x6A82, false, "file or application not found"},
		{0x6AF0, false, "wrong parameters"},
		{0x9804, false, "a status of the card's application"},
		{0x0000, false, "not a standard status word"},
	} {
		ok, meaning := c.sw.After(hextest.Bytes("00 B0 00 00 00"))
		assert.Equal(t, c.meaning, meaning)
		assert.Equal(t, c.ok, ok, c.sw)
	}
	assert.Equal(t, "6A82", explain.StatusOf(0x6A, 0x82).String())
}

func TestCommandHidesPINs(t *testing.T) {
	for apdu, want := range map[string]string{
		"00 20 00 00 02 31 32":    "00 20 00 00 02 ** **",
		"00 24 00 00 02 31 32":    "00 24 00 00 02 ** **",
		"FF 20 00 00 02 31 32":    "FF 20 00 00 02 ** **",
		"FF 21 00 00 02 31 32":    "FF 21 00 00 02 ** **",
		"FF D2 00 01 03 A1 B2 C3": "FF D2 00 01 03 ** ** **",
		"FF D0 03 FD 03 FF A1 B2": "FF D0 03 FD 03 ** ** **",
		"FF D0 00 40 02 A1 B2":    "FF D0 00 40 02 A1 B2",
		"00 20 00 00":             "00 20 00 00",
		"00 A4 00 00 02 3F 00":    "00 A4 00 00 02 3F 00",
	} {
		assert.Equal(t, want, explain.Command(hextest.Bytes(apdu)))
	}
}

func TestStatusWordsDependOnTheCommand(t *testing.T) {
	for _, c := range []struct {
		command string
		sw      explain.Status
		ok      bool
		meaning string
	}{
		{"9060000000", 0x91AF, true, "another frame"},
		{"90AF000000", 0x9100, true, "success"},
		{"900A0000", 0x91AE, false, "authentication failed"},
		{"905A0000", 0x91A0, false, "application not found"},
		{"905A0000", 0x9112, false, "DESFire error 12"},
		{"903C0000", 0x9190, true, "signature"},
		{"90F00000", 0x9190, true, "success"},
		{"00880084", 0x9865, false, "key is not fresh"},
		{"00880085", 0x9866, false, "no room"},
		{"00880085", 0x9867, false, "no room"},
		{"00A20104", 0x6282, false, "found no match"},
		{"80A80000", 0x6986, false, "phone"},
		{"905A0000", 0x6700, false, "wrong length"},
		{"A0F20000", 0x91AE, true, "toolkit command of 174 bytes"},
		{"A0A40000", 0x9404, false, "file not found"},
		{"A0A40000", 0x9F16, true, "GET RESPONSE has 22 bytes"},
		{"A0200001", 0x9804, false, "PIN was wrong"},
		{"A0200001", 0x9840, false, "blocked"},
		{"A0D60000", 0x9202, true, "2 internal retries"},
		{"A0D60000", 0x9240, false, "not written"},
		{"A0B00000", 0x670A, false, "wants 10 bytes"},
		{"A0C20000", 0x9E10, false, "download failed"},
		{"A0B00000", 0x6E00, false, "class not supported"},
		{"80100000", 0x9100, true, "toolkit command of 256 bytes"},
		{"01A40004", 0x9120, true, "toolkit command"},
		{"80C20000", 0x9300, false, "toolkit is busy"},
		{"00880081", 0x9862, false, "authentication failed"},
		{"80750000", 0x9240, true, "data transfer"},
		{"00D60000", 0x9240, false, "the card's application"},
		{"00D60000", 0x63C1, false, "written after 1 internal retry"},
		{"00A40000", 0x9404, false, "the card's application"},
		{"84F22002", 0x6310, true, "next occurrence"},
		{"84D80081", 0x9485, false, "key check value"},
		{"84820100", 0x6300, false, "cryptogram"},
		{"80E80000", 0x6A84, false, "memory on the card"},
		{"00A40400", 0x6283, false, "application or card is blocked"},
		{"80A80000", 0x6985, false, "cannot be used for this transaction"},
		{"B0400000", 0x9101, false, "the card's application"},
		{"FFCA0000", 0x9101, false, "the card's application"},
		{"", 0x9000, true, "success"},
	} {
		ok, meaning := c.sw.After(hextest.Bytes(c.command))
		assert.Equal(t, c.ok, ok, c)
		assert.Contains(t, meaning, c.meaning)
	}
}
