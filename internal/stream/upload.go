package stream

import "bytes"

// maxBoundary is the longest boundary that MIME allows, with its two hyphens.
const maxBoundary = 2 + 70

// upload is the tracker's state for a file that Zebra's SDK sends as a MIME
// part: "{}--MARK", CRLF, headers and the file, CRLF, "--MARK--".
type upload struct {
	boundary []byte // "--MARK"
	endMark  []byte
	matched  int // bytes of endMark
}

// readBoundary reads the rest of the line that starts with "{}-". It returns 1
// if it took c.
func (t *tracker) readBoundary(c byte) int {
	u := &t.upload
	switch {
	case c == '\r' && len(u.boundary) > 2 && bytes.HasPrefix(u.boundary, []byte("--")):
		u.endMark = []byte("\r\n" + string(u.boundary) + "--")
		t.mode = readingUpload
	case c > '!' && !t.isPrefix(c) && len(u.boundary) < maxBoundary:
		u.boundary = append(u.boundary, c)
	default:
		t.continueLine()
		return 0
	}
	return 1
}

// readUpload returns how many bytes it took, up to the end mark.
func (t *tracker) readUpload(b []byte) int {
	u := &t.upload
	for i, c := range b {
		switch c {
		case u.endMark[u.matched]:
			u.matched++
		case u.endMark[0]:
			u.matched = 1
		default:
			u.matched = 0
		}
		if u.matched == len(u.endMark) {
			t.endJob()
			return i + 1
		}
	}
	return len(b)
}
