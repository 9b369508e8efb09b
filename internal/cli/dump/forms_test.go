package dump

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/carddata/explain"
	"scardgw/internal/memcard"
	"scardgw/internal/sim/chip"
	"scardgw/internal/testutil/hextest"
)

// rows prints each 16 bytes of a card with a format whose arguments are the offset,
// the row's number, its bytes, its halves, and its text with three kinds of filler.
func rows(format string) func([]byte) string {
	return func(memory []byte) (text string) {
		for at := 0; at < len(memory); at += 16 {
			row := memory[at : at+16]
			var latin1 []rune
			for _, b := range row {
				latin1 = append(latin1, rune(b))
				if b&0x7F < ' ' || b == 0x7F {
					latin1[len(latin1)-1] = '.'
				}
			}
			dots := explain.Text(row)
			text += fmt.Sprintf(format, at, at/16, row, row[:8], row[8:], dots, strings.ReplaceAll(dots, ".", "?"), string(latin1)) + "\n"
		}
		return text
	}
}

func around(before string, form func([]byte) string, after string) func([]byte) string {
	return func(memory []byte) string { return before + form(memory) + after }
}

func each(format string) func([]byte) string {
	return func(memory []byte) (text string) {
		for _, b := range memory {
			text += fmt.Sprintf(format, b)
		}
		return text
	}
}

// lists prints each n bytes of a card as a Python list, within a format.
func lists(n int, format string) func([]byte) string {
	return func(memory []byte) (text string) {
		for part := range slices.Chunk(memory, n) {
			text += fmt.Sprintf(format, strings.ReplaceAll(fmt.Sprintf("%d", part), " ", ", "))
		}
		return text
	}
}

const ruler = "00 01 02 03 04 05 06 07 08 09 0A 0B 0C 0D 0E 0F"

var forms = map[string]func([]byte) string{
	"a bar in the middle":         rows("%02[1]X: % [4]X | % [5]X"),
	"bars and text":               rows("%02[1]X: % [4]X | % [5]X | %[6]s"),
	"a table":                     around("+------+\n| Addr | "+ruler+" |\n+------+\n", rows("| 0x%04[1]X | % [3]X | %[6]s |"), "+------+\n"),
	"decimal offsets":             rows("ADDR %03[1]d  % [3]X"),
	"labelled offsets":            rows("Fila %02[1]X: % [4]X | % [5]X"),
	"hex row numbers":             around("ATR A2 13 10 91\n", rows("Row %[2]X: % [3]X"), ""),
	"row numbers":                 rows("Row %[2]d: % [3]X"),
	"offsets in brackets":         rows("[%02[1]X] % [3]X"),
	"offsets with h":              rows("%08[1]Xh: % [3]X ; %[6]s"),
	"bare offsets":                rows("%02[1]X % [3]X"),
	"a hyphen in the middle":      rows("%04[1]X  % [4]X-% [5]X   %[6]s"),
	"text without offsets":        rows("% [3]X %[6]s"),
	"Proxmark":                    around("[=]  #  | data | ascii\n[=] ----+----\n", rows("[\x1B[33m=\x1B[0m] %02[2]d | % [3]X | %[6]s"), ""),
	"i2cdump":                     around("No size specified\n     0  1  2  3  4  5  6  7  8  9  a  b  c  d  e  f    0123456789abcdef\n", rows("%02[1]x: % [3]x    %[7]s"), ""),
	"HxD":                         around("Offset(h) "+ruler+"\n\n", rows("%08[1]X  % [3]X  %[8]s"), ""),
	"Format-Hex":                  around("\n   Path: C:\\card.bin\n\n           "+ruler+"\n\n", rows("%08[1]X   % [3]X  %[8]s"), ""),
	"gpg-connect-agent":           around("", rows("D[%04[1]X]  % [4]X  % [5]X   %[6]s"), "OK\n"),
	"certutil":                    rows("%04[1]x\t% [4]x  % [5]x   %[6]s"),
	"od -t x1z":                   rows("%07[1]o % [3]x  >%[6]s<"),
	"Bus Pirate":                  around("ATR: 0xa2 0x13 0x10 0x91\nSecurity memory: 0x07 0x00 0x00 0x00\nMemory:\n", each("%#02x "), "\n"),
	"a label":                     around("Data: ", rows("% [3]X"), ""),
	"a status word":               around("", each("%02X "), "90 00"),
	"scardgw send":                rows("> 00 B0 00 %02[1]X 10\n< % [3]X  %[6]s\n< 9000 success"),
	"scriptor":                    around("Using T=0 protocol\n> FF A4 00 00 01 06\n< 90 00 : Normal processing.\n", rows("FF B0 00 %02[1]X 10\n> FF B0 00 %02[1]X 10\n< % [3]X \n90 00 : Normal processing."), ""),
	"opensc-tool":                 rows("Sending: FF B0 00 %02[1]X 10 \nReceived (SW1=0x90, SW2=0x00):\n% [3]X %[6]s"),
	"xxd -i":                      around("unsigned char card_bin[] = {\n", each(" 0x%02x,"), "\n};\nunsigned int card_bin_len = 256;\n"),
	"a Python list":               around("[", each("%d, "), "]\n"),
	"a Python string":             around("b'", each(`\x%02x`), "'\n"),
	"decimal":                     each("%d\n"),
	"padded decimal":              each("%03d "),
	"Arduino":                     each("%X "),
	"binary":                      each("%08b "),
	"binary with 0b":              each("0b%08b,"),
	"one string of bits":          each("%08b"),
	"Base64":                      base64.StdEncoding.EncodeToString,
	"pyscard's tuple":             around(">>> card.transmit([0xFF, 0xB0, 0, 0, 0])\n([], 144, 0)\n", lists(256, "(%s, 144, 0)\n"), ""),
	"pyscard's three values":      around("ATR: 3B 04 A2 13 10 91\n", lists(256, "response: %s status words: 90 0\n"), ""),
	"a tuple for each Read":       lists(16, "(%s, 144, 0)\n"),
	"a list for each Read":        lists(16, "%s\n"),
	"a list of lists":             around("[", lists(16, "%s, "), "]"),
	"pyscard's observer":          around("connecting to ACS\n> FF A4 00 00 01 06\n<  [] 90 0 \n", rows("> FF B0 00 %02[1]X 10\n< % [3]X 90 00"), ""),
	"pyscard's older observer":    rows(">  FF B0 00 %02[1]X 10\n<  % [3]X 90 0 "),
	"Proxmark's sectors":          around("[usb] pm3 --> hf mf view\n[=]  sec | blk | data | ascii\n", rows("[=]      | %3[2]d | % [3]X | %[6]s"), "[+] Saved 1024 bytes\n"),
	"Proxmark's numbered sectors": around("[=]  sec | blk | data | ascii\n", rows("[=]   10 | %3[2]d | % [3]X | %[6]s"), ""),
	"Proxmark's pages":            around("[=] Counter 0 | 00 00 00\n[=] block#   | data |lck| ascii\n", rows("[=] %3[2]d/0x%02[2]X | % [3]X | 0 | %[6]s"), ""),
	"Java": func(memory []byte) string {
		var signed []string
		for _, b := range memory {
			signed = append(signed, fmt.Sprint(int8(b)))
		}
		return "[" + strings.Join(signed, ", ") + "]"
	},
	"xxd -b": func(memory []byte) (text string) {
		for at := 0; at < len(memory); at += 6 {
			row := memory[at:min(at+6, len(memory))]
			text += fmt.Sprintf("%08x: %-54s %s\n", at, each("%08b ")(row), explain.Text(row))
		}
		return text
	},
	"Intel HEX": func(memory []byte) (text string) {
		for at := 0; at < len(memory); at += 16 {
			record := slices.Concat([]byte{16, 0, byte(at), 0}, memory[at:at+16])
			var sum byte
			for _, b := range record {
				sum -= b
			}
			text += fmt.Sprintf(":%X%02X\n", record, sum)
		}
		return text + ":00000001FF\n"
	},
}

// The cards' text columns look like hex, comments, bars and headings.
func awkwardCards() [][]byte {
	cards := [][]byte{chip.HealthCard(0xA2), chip.NewSLE4442().Memory, slices.Concat(chip.NewPhone().Memory, chip.Blank(48))}
	cards = append(cards, slices.Concat(chip.NewPhone().Memory, []byte("12  1F   11  2F ")))
	rng := rand.New(rand.NewPCG(1, 2))
	for _, alphabet := range []string{"0123456789ABCDEF", "12AF  ", "4 1|#/.\x00\xFF", "Card Z:=>\xA2"} {
		for range 2 {
			memory := chip.NewSLE4442().Memory
			for i := 16; i < len(memory); i++ {
				memory[i] = alphabet[rng.IntN(len(alphabet))]
			}
			cards = append(cards, memory)
		}
	}
	return cards
}

func TestFormsThatToolsPrint(t *testing.T) {
	for name, form := range forms {
		t.Run(name, func(t *testing.T) {
			for _, memory := range awkwardCards() {
				text := form(memory)
				got, err := load(text)
				require.NoError(t, err, text)
				require.Equal(t, memory, got, text)
			}
		})
	}
}

func TestHexOfZerosAndOnesStaysHex(t *testing.T) {
	sparse := slices.Concat([]byte{0x01, 0x10}, make([]byte, 126))
	for text, want := range map[string][]byte{
		fmt.Sprintf("% X", bytes.Repeat([]byte{0x11, 0x01}, 64)): bytes.Repeat([]byte{0x11, 0x01}, 64),
		fmt.Sprintf("%X", sparse):                                sparse,
		strings.Repeat("11", 256):                                bytes.Repeat([]byte{0x11}, 256),
		strings.Repeat("0110", 32):                               bytes.Repeat([]byte{0x01, 0x10}, 32),
		strings.Repeat("00010001 ", 4):                           bytes.Repeat([]byte{0, 1}, 8),
		"0000000 00 00 00 00 00 00 00 00\n*\n0000200\n":          make([]byte, 128),
		strings.Repeat("00000000 ", 32):                          make([]byte, 128),
		"0000: 00010001 00010001\n0008: 00010001 00010001":       bytes.Repeat([]byte{0, 1}, 8),
	} {
		got, err := load(text)
		require.NoError(t, err)
		assert.Equal(t, want, got, text)
	}
}

func TestAGuessGetsANote(t *testing.T) {
	for text, note := range map[string]string{
		"f41b 533f 1365 1234 0000 c000 fff0 ffff":       "first byte on the left",
		"00000000: 533ff41b 12341365 c0000000 fffffff0": "first byte on the left",
		"00000000: 911013a2 ffffffff  ........":         "first byte on the left",
		"000000 12341365533ff41b fffffff0c0000000":      "first byte on the left",
		"0x533ff41b, 0x12341365, 0xc0000000":            "first byte on the left",
		"0: 00010001 00010001\n1: 00010001 00010001":    "if its digits are binary",
		lists(8, "%s\n")(chip.NewPhone().Memory):        "its 2 lists were joined",
	} {
		saved, err := Load(strings.NewReader(text), false)
		require.NoError(t, err, text)
		assert.Contains(t, strings.Join(saved.Notes, "\n"), note, text)
	}
}

func TestPhoneCards(t *testing.T) {
	const twelveMarks = "1BF43F5365133412000000C0F0FFFFFF"
	for name, c := range map[string]struct {
		hex, shown string
		kind       Kind
	}{
		"64 bytes":                    {twelveMarks + strings.Repeat("FF", 48), "Credit         0.20 DM", Phone},
		"their first 16":              {twelveMarks, "Face value     12.00 DM", Phone},
		"as a GPM103 has it":          {twelveMarks[:26], "Credit         0.20 DM", Phone},
		"first bit high":              {"D82FFCCAA6C82C48000000030FFFFFFF", "Credit         0.20 DM\nBit order      reversed", Phone},
		"unknown layout":              {"37E409EC" + twelveMarks[8:], "Layout  unknown", Phone},
		"no sense in the other order": {"D82FFCCAFFFFFFFFFFFFFFFFFFFFFFFF", "Card  memory card", Unknown},
	} {
		memory := hextest.Bytes(c.hex)
		report, err := Decode(memory)
		require.NoError(t, err, name)
		require.NoError(t, CheckWhole(memory), name)
		assert.Equal(t, c.kind, report.Kind, name)
		assert.Equal(t, memory, []byte(report.Data), name)
		assert.Contains(t, printed(t, memory), c.shown, name)
	}
}

func TestAHealthCardsTemplateAlone(t *testing.T) {
	memory := chip.HealthCard(0xA2)
	whole, err := Decode(memory)
	require.NoError(t, err)
	template := memory[0x1E : 0x21+int(memory[0x20])]
	for _, file := range []string{string(template), fmt.Sprintf("%X", template), fmt.Sprintf("% X 62 82", template), printed(t, template)} {
		got, err := load(file)
		require.NoError(t, err)
		require.NoError(t, CheckWhole(got))
		report, err := Decode(got)
		require.NoError(t, err)
		assert.Equal(t, whole.Health, report.Health)
	}
	_, err = Decode(template[:len(template)-1])
	assert.ErrorContains(t, err, "the template runs to offset")
}

func TestEveryCardTypeHasASizeThatLoads(t *testing.T) {
	for _, card := range []memcard.Type{memcard.GPM103, memcard.GPM256, memcard.GPM416, memcard.GPM896, memcard.GAM144, memcard.GFM2K, memcard.GFM4K} {
		assert.NoError(t, CheckWhole(chip.Pattern(card.Size())), card)
	}
}

func TestAPhoneCardWithItsStatusWord(t *testing.T) {
	got, err := load(fmt.Sprintf("% X 90 00", chip.NewPhone().Memory))
	require.NoError(t, err)
	assert.Equal(t, chip.NewPhone().Memory, got)
}

// pairs prints each byte of a card with a format whose arguments are its address and its value.
func pairs(format string, memory []byte) (text string) {
	for at, b := range memory {
		text += fmt.Sprintf(format, at, b)
	}
	return text
}

func TestAddressesAreNeverTakenForBytes(t *testing.T) {
	cards := [][]byte{chip.NewSLE4442().Memory, chip.NewPhone().Memory, chip.Blank(64)}
	for _, address := range []string{"%[1]d", "%02[1]d", "%03[1]d", "%[1]X", "%02[1]X", "%04[1]X", "0x%02[1]X"} {
		for _, value := range []string{"%[2]d", "%03[2]d", "%[2]X", "%02[2]X", "0x%02[2]X", "%08[2]b"} {
			for _, layout := range []string{"A\tV\n", "A V\r\n", "A,V\n", "A: V\n", "A = V\n", "(A, V)\n", "V A\n", "A V ", "A:V ", "A\nV\n", "A A V V\n"} {
				format := strings.NewReplacer("A", address, "V", value).Replace(layout)
				for _, memory := range cards {
					saved, err := Load(strings.NewReader(pairs(format, memory)), false)
					if err != nil || CheckWhole(saved.Memory) != nil || bytes.Equal(memory, saved.Memory) {
						continue
					}
					// Only pairs that are letter for letter the dump of a larger card may pass.
					isSameAsDump := layout == "A V " && announcedSize(memory) == 0
					assert.True(t, isSameAsDump && saved.Notes != nil, "%q: %d bytes read as %d", format, len(memory), len(saved.Memory))
				}
			}
		}
	}
	_, err := load(pairs("%d\t%d\n", chip.NewSLE4442().Memory))
	require.ErrorIs(t, err, errAddresses)
	for _, format := range []string{"%02X: %02X\n", "%03d: %08b\n"} {
		for _, memory := range cards {
			got, err := load(pairs(format, memory))
			require.NoError(t, err, format)
			assert.Equal(t, memory, got, format)
		}
	}
}

func TestPaddingIsNotTakenForBytes(t *testing.T) {
	for _, format := range []string{"%04[2]X ", "0x%08[2]X, ", "12:30:01 %02[2]X\n", "%06X%02X\n"} {
		_, err := load(pairs(format, chip.NewSLE4442().Memory))
		assert.ErrorIs(t, err, errAddresses, format)
	}
}

func TestCardThatHoldsCountingWords(t *testing.T) {
	var memory []byte
	for i := range byte(128) {
		memory = append(memory, 0, i)
	}
	for form, notes := range map[string]int{"% [3]X": 1, "%[3]X": 1, "%04[1]X: % [3]X": 0} {
		saved, err := Load(strings.NewReader(rows(form)(memory)), false)
		require.NoError(t, err, form)
		assert.Equal(t, memory, saved.Memory, form)
		assert.Len(t, saved.Notes, notes, form)
	}
	for _, format := range []string{"%[2]d, ", "%[2]d,", "0x%02[2]X, "} {
		got, err := load("[" + pairs(format, memory) + "]")
		require.NoError(t, err, format)
		assert.Equal(t, memory, got, format)
	}
}

func TestTwoCardsInOneFileGetANote(t *testing.T) {
	saved, err := Load(strings.NewReader(strings.Repeat(rows("% [3]X")(chip.NewSLE4442().Memory), 2)), false)
	require.NoError(t, err)
	assert.Equal(t, []string{"it holds 512 bytes, but its header announces 256"}, saved.Notes)
}
