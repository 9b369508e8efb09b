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

// readPCX returns how many bytes it took.
func (t *tracker) readPCX(b []byte) int {
	p := &t.pcx
	switch {
	case p.length < pcxHeader:
		return t.readPCXHeader(b[0])
	case p.hasAllPixels() && b[0] == pcxPalette:
		t.expectPayload(1 + 3*256)
		return 0
	case p.hasAllPixels():
		t.endJob()
		return 0
	}
	isCoded := p.header[2] == 1
	n := 0
	for ; n < len(b) && !p.hasAllPixels(); n++ {
		switch c := b[n]; {
		case p.inRun:
			p.inRun = false
		case c >= pcxRun && isCoded:
			p.left -= int64(c - pcxRun)
			p.inRun = true
		default:
			p.left--
		}
	}
	t.endPixels()
	return n
}

func (p *pcxImage) hasAllPixels() bool { return p.left <= 0 && !p.inRun }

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
		rows := field(10) - field(6) + 1
		planes := int64(p.header[65])
		bytesPerRow := field(66)
		p.left = rows * planes * bytesPerRow
		t.endPixels()
	}
	return 1
}

// endPixels ends an image that has all its pixels and can have no palette.
func (t *tracker) endPixels() {
	p := &t.pcx
	if bitsPerPixel := p.header[3]; p.hasAllPixels() && bitsPerPixel != 8 {
		t.endJob()
	}
}
