package stream

import "strings"

// A file's head is the rest of the "! CISDFCRC16" line, and a line each for the
// CRC, the name, the size and the checksum.
const (
	fileSizeLine  = 3 // counted from 0
	fileHeadLines = 5
)

// linePlace is what the last byte of a file's head was.
type linePlace uint8

const (
	beforeText linePlace = iota
	inLineText
	afterCR
)

// fileHead is the tracker's state for the lines before a CPCL file's raw bytes.
type fileHead struct {
	lines    int // that have ended
	place    linePlace
	usesCRLF bool // so an LF after the last line's CR is not the file's
}

// readFileHead returns 1 if it took c.
func (t *tracker) readFileHead(c byte) int {
	f := &t.file
	switch {
	case f.place == afterCR && c == '\n':
		f.place = beforeText
		f.usesCRLF = true
	case f.lines == fileHeadLines:
		t.expectPayload(t.payloadLeft)
		return 0
	case c == '\r':
		f.place = afterCR
		f.lines++
	case c == '\n':
		f.place = beforeText
		f.lines++
	case f.place != inLineText && isBlank(c):
		f.place = beforeText
	case f.place != inLineText && (c == '!' || c == esc): // no head has such a line, so the file is not coming
		t.mode = atStart
		return 0
	default:
		f.place = inLineText
		if f.lines == fileSizeLine && !isBlank(c) {
			t.readFileSize(c)
		}
	}
	if f.lines == fileHeadLines && (c == '\n' || !f.usesCRLF) {
		t.expectPayload(t.payloadLeft)
	}
	return 1
}

func (t *tracker) readFileSize(c byte) {
	digit := strings.IndexByte("0123456789ABCDEF", upper(c))
	if digit < 0 {
		t.mode = skippingLine
		return
	}
	t.payloadLeft = appendDigit(t.payloadLeft, 16, byte(digit))
}
