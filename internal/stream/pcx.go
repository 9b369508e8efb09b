package stream

import "encoding/binary"

const (
	pcxMagic   = 0x0A
	pcxHeader  = 128
	pcxRun     = 0xC0 // a byte from here up repeats the next one
	pcxPalette = 0x0C // marks 256 colours after the pixels
)

// pcxImage finds the end of a PCX file, which does not state its size.
type pcxImage struct {
	afterCR bool // the line before ended in CR, so its LF may come first
	header  [pcxHeader]byte
	length  int   // of the header so far
	left    int64 // decoded bytes still to come
	inRun   bool  // the next byte is the value of a run
}

func (t *tracker) readPCX(b []byte, i int) int {
	p := &t.pcx
	switch {
	case p.length < pcxHeader:
		return i + t.readPCXHeader(b[i])
	case p.left <= 0 && !p.inRun:
		if b[i] == pcxPalette {
			t.expectPayload(1 + 3*256)
		} else {
			t.expectPayload(0)
		}
		return i
	}
	left, inRun := p.left, p.inRun
	for ; i < len(b) && (left > 0 || inRun); i++ {
		switch c := b[i]; {
		case inRun:
			inRun = false
		case c >= pcxRun && p.header[2] == 1:
			left, inRun = left-int64(c-pcxRun), true
		default:
			left--
		}
	}
	p.left, p.inRun = left, inRun
	t.endPixels()
	return i
}

// readPCXHeader returns 1 if it took c.
func (t *tracker) readPCXHeader(c byte) int {
	p := &t.pcx
	switch {
	case p.length == 1 && c == pcxMagic && p.afterCR:
		// The magic number is an LF too, and the byte before was the line's.
		p.afterCR = false
		return 1
	case p.length == 0 && c != pcxMagic, p.length == 1 && c > 5: // the version
		t.mode = atStart
		return 0
	}
	p.header[p.length] = c
	p.length++
	if p.length == pcxHeader {
		field := func(at int) int64 { return int64(binary.LittleEndian.Uint16(p.header[at:])) }
		rows, planes, bytesPerRow := field(10)-field(6)+1, int64(p.header[65]), field(66)
		p.left = rows * planes * bytesPerRow
		t.endPixels()
	}
	return 1
}

// endPixels ends an image that has all its pixels and can have no palette.
func (t *tracker) endPixels() {
	p := &t.pcx
	if bitsPerPixel := p.header[3]; p.left <= 0 && !p.inRun && bitsPerPixel != 8 {
		t.expectPayload(0)
	}
}
