package textfile_test

import (
	"encoding/binary"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/textfile"
)

func wide(order binary.AppendByteOrder, s string) (b []byte) {
	for _, unit := range utf16.Encode([]rune(s)) {
		b = order.AppendUint16(b, unit)
	}
	return b
}

func wider(order binary.AppendByteOrder, s string) (b []byte) {
	for _, r := range s {
		b = order.AppendUint32(b, uint32(r))
	}
	return b
}

func TestEveryEncodingAndLineEndGivesTheSameText(t *testing.T) {
	const mark = "\uFEFF"
	for _, want := range []string{"", "a", "# Grüße 一 🙂\nreset\n\n80 10", "# Проверка карты\nreset\n"} {
		for _, end := range []string{"\n", "\r\n", "\r", "\r\r\n"} {
			s := strings.ReplaceAll(want, "\n", end)
			for name, raw := range map[string][]byte{
				"UTF-8":           []byte(s),
				"UTF-8 marked":    []byte(mark + s),
				"UTF-16LE":        wide(binary.LittleEndian, s),
				"UTF-16LE marked": wide(binary.LittleEndian, mark+s),
				"UTF-16BE":        wide(binary.BigEndian, s),
				"UTF-16BE marked": wide(binary.BigEndian, mark+s),
				"UTF-32LE marked": wider(binary.LittleEndian, mark+s),
				"UTF-32BE marked": wider(binary.BigEndian, mark+s),
			} {
				got, err := textfile.Decode(raw)
				require.NoError(t, err, "%s of %q", name, s)
				assert.Equal(t, want, got, "%s of %q", name, s)
			}
		}
	}
}

func TestLeftovers(t *testing.T) {
	for name, c := range map[string]struct{ raw, want string }{
		"legacy code page": {"# Gr\xFC\xDF\nreset", "# Gr\uFFFD\uFFFD\nreset"},
		"two marks":        {"\uFEFF\uFEFFa", "a"},
		"joined files":     {"\uFEFFa\r\n\uFEFFb\r\n", "a\nb\n"},
		"DOS end of file":  {"a\r\n\x1A", "a\n"},
	} {
		got, err := textfile.Decode([]byte(c.raw))
		require.NoError(t, err, name)
		assert.Equal(t, c.want, got, name)
	}
}

func TestWhatIsNotTextIsRefused(t *testing.T) {
	for raw, want := range map[string]string{
		"\xFF\xFEa\x00b":                          "UTF-16 but stops in the middle",
		"\x7FELF\x02\x01\x00\x00\x00\x00":         "line 1 holds a NUL",
		"a line of UTF-8, and then\nb\x00c\x00\n": "line 2 holds a NUL",
	} {
		_, err := textfile.Decode([]byte(raw))
		assert.ErrorContains(t, err, want)
	}
}

func TestRead(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "script")
	require.NoError(t, os.WriteFile(path, []byte("abc\r\n"), 0o600))

	text, err := textfile.Read(path, 5)
	require.NoError(t, err)
	assert.Equal(t, "abc\n", text)

	_, err = textfile.Read(path, 4)
	assert.EqualError(t, err, path+": the text is larger than the limit of 4 bytes")
	_, err = textfile.Read(dir, 4)
	assert.EqualError(t, err, dir+" is a directory, not a file")
	_, err = textfile.Read(path+"x", 4)
	assert.ErrorIs(t, err, fs.ErrNotExist)
}
