// Package textfile reads text as people's editors save it.
package textfile

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// Read returns the file at path as [Decode] does. A file of more than limit
// bytes is an error. Every error names the path.
func Read(path string, limit int64) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	if info, err := file.Stat(); err == nil && info.IsDir() {
		return "", fmt.Errorf("%s is a directory, not a file", path)
	}
	text, err := ReadAll(file, limit)
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

// ReadAll is [Read] for a stream, such as standard input.
func ReadAll(r io.Reader, limit int64) (string, error) {
	raw, err := io.ReadAll(io.LimitReader(r, limit+1))
	if err != nil {
		return "", err
	}
	if int64(len(raw)) > limit {
		return "", fmt.Errorf("the text is larger than the limit of %d bytes", limit)
	}
	return Decode(raw)
}

// CR CR LF is what Windows makes of a CRLF that is written in text mode.
var lineEnds = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")

// Decode turns UTF-8 or UTF-16, with or without a byte-order mark, and UTF-32
// with one, into UTF-8 whose lines end in LF.
//
// Nothing says which legacy code page a file is in, so a byte that is not UTF-8
// becomes U+FFFD. That is harmless in a comment; a caller refuses it elsewhere.
func Decode(raw []byte) (string, error) {
	enc, name, unit := detect(raw)
	if len(raw)%unit != 0 {
		return "", fmt.Errorf("the text looks like %s but stops in the middle of a character; save it as UTF-8", name)
	}
	decoded, err := enc.NewDecoder().Bytes(raw)
	if err != nil {
		return "", fmt.Errorf("decoding %s: %w", name, err)
	}
	text := strings.TrimLeft(string(decoded), "\uFEFF")
	text = strings.TrimRight(text, "\x1A") // the end-of-file mark that "copy a+b" adds
	text = lineEnds.Replace(text)
	text = strings.ReplaceAll(text, "\n\uFEFF", "\n") // left by joining files
	if before, _, found := strings.Cut(text, "\x00"); found {
		return "", fmt.Errorf("line %d holds a NUL character: this is not text, or it mixes encodings; save it as UTF-8",
			1+strings.Count(before, "\n"))
	}
	return text, nil
}

// detect returns the encoding of raw, its name, and the size of its code unit.
func detect(raw []byte) (enc encoding.Encoding, name string, unit int) {
	starts := func(mark string) bool { return bytes.HasPrefix(raw, []byte(mark)) }
	// Without a mark, UTF-16 shows in the zero half of each ASCII character.
	var zeros [2]int
	for i, b := range raw {
		if b == 0 {
			zeros[i%2]++
		}
	}
	mostly := func(half int) bool { return zeros[half] > len(raw)/8 && zeros[half] > 4*zeros[1-half] }

	switch {
	case starts("\xFF\xFE\x00\x00"), starts("\x00\x00\xFE\xFF"):
		return utf32.UTF32(utf32.BigEndian, utf32.ExpectBOM), "UTF-32", 4
	case starts("\xFF\xFE"), starts("\xFE\xFF"):
		return unicode.UTF16(unicode.BigEndian, unicode.ExpectBOM), "UTF-16", 2
	case mostly(0):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), "UTF-16", 2
	case mostly(1):
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), "UTF-16", 2
	}
	return unicode.UTF8, "UTF-8", 1
}
