package dump

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"unicode"

	"github.com/stretchr/testify/require"
	utf "golang.org/x/text/encoding/unicode"

	"scardgw/internal/sim/chip"
	"scardgw/internal/testutil/hextest"
)

func load(file string) ([]byte, error) {
	saved, err := Load(strings.NewReader(file), false)
	return saved.Memory, err
}

func printed(t *testing.T, memory []byte) string {
	report, _ := Decode(memory)
	var out strings.Builder
	require.NoError(t, report.Print(&out))
	return out.String()
}

func TestEveryFormOfADumpLoadsAlike(t *testing.T) {
	for _, memory := range [][]byte{
		chip.HealthCard(0x82), chip.NewPhone().Memory, chip.Pattern(8192), chip.Blank(128), make([]byte, 128),
		slices.Concat([]byte("Only text, #1 | of many, and then the blank rest"), chip.Blank(16)),
	} {
		report, err := Decode(memory)
		require.NoError(t, err)
		asJSON, err := json.Marshal(report)
		require.NoError(t, err)
		windows, err := utf.UTF16(utf.LittleEndian, utf.UseBOM).NewEncoder().String(strings.ReplaceAll(printed(t, memory), "\n", "\r\n"))
		require.NoError(t, err)
		for i, file := range []string{
			string(memory), hex.EncodeToString(memory), fmt.Sprintf("\uFEFF# Gr\xFC\xDFe\r\n% X\r\n", memory),
			fmt.Sprintf("% #x", memory), printed(t, memory), windows, string(asJSON),
		} {
			got, err := load(file)
			require.NoError(t, err, "form %d of %d bytes", i, len(memory))
			require.Equal(t, memory, got, "form %d", i)
		}
	}
}

func TestListingsOfOtherTools(t *testing.T) {
	want := hextest.Bytes("41424344313233344142434431323334 41424344313233344142434431323334 00237C41")
	for _, file := range []string{
		"00000000: 4142 4344 3132 3334 4142 4344 3132 3334  ABCD1234ABCD1234\n" +
			"00000010: 4142 4344 3132 3334 4142 4344 3132 3334  ABCD1234ABCD1234\n" +
			"00000020: 0023 7c41                                .#|A\n",
		"00000000  41 42 43 44 31 32 33 34  41 42 43 44 31 32 33 34  |ABCD1234ABCD1234|\n*\n00000020  00 23 7c 41   |.#|A|\n00000024\n",
		"0x00: 41 42 43 44 31 32 33 34  41 42 43 44 31 32 33 34\n0x10: 41 42 43 44 31 32 33 34  41 42\n0x1A: 43 44 31 32 33 34 00 23 7C 41",
	} {
		got, err := load(file)
		require.NoError(t, err, file)
		require.Equal(t, want, got)
	}
}

func TestBadFiles(t *testing.T) {
	for file, message := range map[string]string{
		"":                                 "empty",
		"# nothing\n":                      "empty",
		"A2 13\n10 9G":                     "line 2, offset 0x02",
		"00: A2 13 | 10 9G\n04: FF":        "line 1, offset 0x00: 'G' in byte 4",
		"10: A2 13":                        "another offset",
		":02000000A21349\n:02000200109100": "line 2: the Intel HEX record is damaged",
		"> FF B0 00 10 01\n< A2 90 00 : Normal processing.": "command 1 reads at offset 0x10",
		"00: A2 13 | oops 10 91":                            "line 1, offset 0x00: 'o' in byte 3",
		"> FF B0 00 00 01\n< 6E 00 : Wrong class.":          "no Read (B0) in it has returned data",
		"12 7 45":                                                        "odd number",
		"A2 13 10 91 00 7":                                               "odd number",
		"0000: A2 13\n0004: 10 91":                                       "line 2, offset 0x02: the line starts with another offset",
		"0000000 13a2 9110\n0000004":                                     "swap the bytes",
		"00000000: 533ff41b 12341365   ..?Se.4.":                         "xxd -e",
		"00000000: f41b 533f 1365 1234  ..?Se.4.":                        "xxd -e",
		"0000000 033 364 077 123\n0000004":                               "octal",
		"0000000 172033 051477\n0000004":                                 "octal",
		"0000000  27  63  83  18\n0000004":                               "decimal",
		"0000000 533ff41b 12341365\n0000010":                             "swap the bytes",
		"000000 033 364 077 123 145 023 064 022":                         "octal",
		" 033 364 077 123 145 023 064 022":                               "octal",
		" 242 023 020 221 124 175\n 055 155\n":                           "octal",
		"A2 13\n*\n10 91":                                                "left out",
		"[59, 4, 162, 19, 16, 145]\n[" + strings.Repeat("1, ", 16) + "]": "its 2 lists hold 22 bytes",
		"[1, 300]\n[" + strings.Repeat("1, ", 16) + "]":                  "is not a byte",
		"0000: A2 13\n*\n":                                               "no offset follows",
		"0000: A2 13\n*\nFFFFFFFF: 00":                                   "within a card",
		"A2 13 10 91\n\x1B[2J1C 23":                                      "line 2, offset 0x04",
		"A2 13 10 91\n1C\x00 23":                                         "line 2 holds a NUL",
		"Dear Sir,":                                                      "--raw",
		`{"blocks": {"0": "A2131091"}}`:                                  "not the output of --json",
		`{"data": 1}`:                                                    "not the output of --json",
		strings.Repeat("\x00", maxSize+1):                                "past offset 0x10000",
		strings.Repeat("0", maxFile+2):                                   "past offset 0x10000",
	} {
		_, err := load(file)
		require.ErrorContains(t, err, message, "%.40q", file)
	}
	require.ErrorContains(t, CheckWhole(chip.NewSLE4428().Memory[:512]), "offset 0x200 (512): it ends here, but its header announces 1024")
	require.ErrorContains(t, CheckWhole(chip.Pattern(2047)), "offset 0x7FF")
	require.NoError(t, CheckWhole(chip.Pattern(2048)))
	cut, err := load(string(chip.HealthCard(0xA2)[:250]))
	require.NoError(t, err, "a cut card is not taken for text")
	require.ErrorContains(t, CheckWhole(cut), "offset 0xFA")
}

func TestCardThatHoldsHexText(t *testing.T) {
	card := bytes.Repeat([]byte("12"), 64)
	saved, err := Load(bytes.NewReader(card), false)
	require.NoError(t, err)
	require.Contains(t, saved.Notes[0], "add --raw")
	require.Len(t, saved.Memory, 64)
	saved, err = Load(bytes.NewReader(card), true)
	require.NoError(t, err)
	require.Equal(t, Saved{Memory: card}, saved)
}

func TestSave(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "card.bin")
	require.NoError(t, os.WriteFile(path, []byte("an older and longer dump"), 0o644))
	require.NoError(t, CheckTarget(path))
	via := path
	if runtime.GOOS != "windows" {
		via = filepath.Join(t.TempDir(), "link")
		require.NoError(t, os.Symlink(path, via))
	}
	require.NoError(t, Save(via, []byte{1, 2}))
	saved, err := os.ReadFile(path)
	require.NoError(t, err)
	require.Equal(t, []byte{1, 2}, saved)
	info, err := os.Stat(path)
	require.NoError(t, err)
	require.True(t, runtime.GOOS == "windows" || info.Mode().Perm() == 0o600)
	files, err := os.ReadDir(dir)
	require.NoError(t, err)
	require.Len(t, files, 1)

	require.ErrorContains(t, CheckTarget(dir), "not a plain file")
	require.ErrorIs(t, CheckTarget(filepath.Join(dir, "missing", "card.bin")), os.ErrNotExist)
}

func FuzzLoad(f *testing.F) {
	f.Add(string(chip.HealthCard(0xA2)))
	f.Add(hex.Dump(chip.NewPhone().Memory))
	f.Add("0000: 1b5b 324a  .[2J\n*\n0010:")
	f.Fuzz(func(t *testing.T, file string) {
		var shown string
		if memory, err := load(file); err != nil {
			shown = err.Error()
		} else {
			shown = printed(t, memory)
			again, err := load(shown)
			require.NoError(t, err)
			require.Equal(t, memory, again)
		}
		require.False(t, strings.ContainsFunc(shown, func(r rune) bool { return r != '\n' && unicode.IsControl(r) }))
	})
}
