package stream

import "strings"

// byteSet lists the values that one byte of a sequence may have.
type byteSet string

const (
	anyByte byteSet = ""
	// choice is how ESC/POS selects among a few options, in binary or in ASCII.
	choice byteSet = "\x00\x01\x02\x03\x04\x05\x06\x07\x080123456789"
	toggle byteSet = "\x00\x0101\xFF"
)

func (s byteSet) has(c byte) bool { return s == anyByte || strings.IndexByte(string(s), c) >= 0 }

func between(first, last byte) byteSet {
	var set []byte
	for c := int(first); c <= int(last); c++ {
		set = append(set, byte(c))
	}
	return byteSet(set)
}

// nulRole is what a NUL ends in a sequence.
type nulRole uint8

const (
	endsNothing     nulRole = iota
	endsParameters          // before all of them have come
	endsBarcodeText         // which follows the parameters
)

// form is one kind of escape or control sequence.
type form struct {
	start      string    // its fixed bytes, from the introducer on
	parameters []byteSet // one for each byte after those
	nul        nulRole

	// size gives the length of the payload that follows, if there is one.
	size func(parameters []byte) int64
	// parts gives the number of payloads, if there are several. Each then has a
	// header of its own, of partHeader bytes, which size finds after the parameters.
	parts      func(parameters []byte) int
	partHeader int
}

func (f *form) length() int { return len(f.start) + len(f.parameters) }

// formsByStart holds the forms by their first two bytes. A byte that introduces
// nothing has no row.
var formsByStart = func() (index [' '][][]*form) {
	for _, f := range append(fixedForms(), payloadForms()...) {
		introducer := f.start[0]
		name := f.start[1]
		if index[introducer] == nil {
			index[introducer] = make([][]*form, 256)
		}
		index[introducer][name] = append(index[introducer][name], &f)
	}
	return index
}()

// fixedForms returns the sequences that have no counted payload. ESC and any
// other byte is a whole sequence too, as most of CPCL's are.
//
// The gateway does not know the printer's language, and CPCL's ESC V and ESC p
// have no parameters where those of ESC/POS do. A byte that no form allows ends
// the sequence before it, so the sets below tell the two apart.
func fixedForms() []form {
	var forms []form
	add := func(stem, names string, parameters ...byteSet) {
		for _, name := range []byte(names) {
			forms = append(forms, form{start: stem + string([]byte{name}), parameters: parameters})
		}
	}
	// CPCL: the label count and the session character. PJL: the exit from any language.
	forms = append(forms, form{start: "\x1bJRU"}, form{start: "\x1bJWaccNVMU"}, form{start: "\x1b}R1"}, form{start: pjlExit})
	add("\x1b}W", "1", anyByte)

	// ESC/POS.
	add("\x1b", " !%+3=?AJKRdet{", anyByte)
	add("\x1b", "-MTVaru", choice)
	add("\x1b", "EGU", toggle)
	add("\x1b", `$\`, anyByte, anyByte)
	add("\x1b", "Bc", choice+"\t", anyByte)
	add("\x1b", "p", choice, anyByte, anyByte)
	add("\x1b", "W", anyBytes(8)...)
	add("\x1d", "\f:c")
	add("\x1d", "!/BEHITVabfhjrw", anyByte)
	add("\x1d", `$LPW\`, anyByte, anyByte)
	add("\x1dV", "ABabgh", anyByte)
	add("\x1d", "^", anyBytes(3)...)
	add("\x1dg", "02", anyBytes(3)...)
	add("\x1dz", "0", anyByte, anyByte)
	add("\x1c", "&.")
	add("\x1c", "!-CW", anyByte)
	add("\x1c", "?Sp", anyByte, anyByte)
	add("\x1cg", "2", anyBytes(7)...)
	add("\x10", "\x04\x05", anyByte)
	add("\x10\x04", "\x07\x08\x12", choice)
	add("\x10\x14", "\x01\x02", anyByte, anyByte)
	add("\x10\x14", "\x03", anyBytes(5)...)
	add("\x10\x14", "\x07", anyByte)
	add("\x10\x14", "\x08", anyBytes(7)...)
	return append(forms,
		form{start: "\x1bD", parameters: anyBytes(33), nul: endsParameters}, // tab stops
		form{start: "\x1dk", parameters: []byteSet{between(0, 6)}, nul: endsBarcodeText},
	)
}

func anyBytes(n int) []byteSet { return make([]byteSet, n) }

// payloadForms returns the ESC/POS sequences that say how many raw bytes follow.
// Their sets are as narrow as the commands allow, because binary data of another
// language that passes for one of them would hide the lines after it.
func payloadForms() []form {
	const scale byteSet = "\x00\x01\x02\x030123"
	sets := func(sets ...byteSet) []byteSet { return sets }
	area := func(p []byte) int64 { return number(p[:2]) * number(p[2:4]) }
	function := func(start string, names, highByte byteSet) form {
		return form{start: start, parameters: sets(names, anyByte, highByte), size: func(p []byte) int64 { return number(p[1:]) }}
	}
	short := between(0, 0x1F) // 8 KiB holds the largest QR code
	return []form{
		function("\x1b(", "AY", short),
		function("\x1c(", "ACELe", short),
		function("\x1d(", "ABDFGHKMNPQVk", short),
		function("\x1d(", "CEL", anyByte),
		{ // a line of an image, 8 or 24 dots high
			start: "\x1b*", parameters: sets("\x00\x01\x20\x21", anyByte, between(0, 9)),
			size: func(p []byte) int64 { return number(p[1:]) * int64(1+p[0]/0x10) },
		},
		{ // a raster image
			start: "\x1dv0", parameters: sets(scale, anyByte, between(0, 1), anyByte, anyByte),
			size: func(p []byte) int64 { return area(p[1:]) },
		},
		{ // an image of variable height
			start: "\x1dQ0", parameters: sets(scale, anyByte, anyByte, anyByte, "\x00"),
			size: func(p []byte) int64 { return area(p[1:]) },
		},
		{ // an image to store
			start: "\x1d*", parameters: sets(anyByte, anyByte),
			size: func(p []byte) int64 { return storedImageSize(int64(p[0]), int64(p[1])) },
		},
		{ // graphics with a length of four bytes
			start: "\x1d8L", parameters: sets(anyByte, anyByte, anyByte, "\x00"), size: number,
		},
		{ // a BMP file, whose length counts its first six bytes
			start: "\x1dD0", parameters: sets("CS", "0", anyByte, anyByte, "04", "1", "B", "M", anyByte, anyByte, anyByte, "\x00"),
			size: func(p []byte) int64 { return max(0, number(p[8:])-6) },
		},
		{ // a barcode
			start: "\x1dk", parameters: sets(between(65, 79), anyByte),
			size: func(p []byte) int64 { return int64(p[1]) },
		},
		{ // user memory
			start: "\x1cg1\x00", parameters: anyBytes(6),
			size: func(p []byte) int64 { return number(p[4:]) },
		},
		{ // characters, each with its width
			start: "\x1b&", parameters: sets(between(1, 3), between(' ', '~'), between(' ', '~')),
			parts:      func(p []byte) int { return int(p[2]) - int(p[1]) + 1 },
			partHeader: 1,
			size:       func(p []byte) int64 { return int64(p[0]) * int64(p[3]) },
		},
		{ // logos, each with its width and height
			start: "\x1cq", parameters: sets(anyByte),
			parts:      func(p []byte) int { return int(p[0]) },
			partHeader: 4,
			size:       func(p []byte) int64 { return logoSize(number(p[1:3]), number(p[3:5])) },
		},
	}
}

// storedImageSize returns the size of an image of GS *, or -1 if it is past Epson's limit.
func storedImageSize(width, height int64) int64 {
	if width*height > 1536 {
		return -1
	}
	return width * height * 8
}

// logoSize returns the size of a logo of FS q, or -1 if no printer would take it.
func logoSize(width, height int64) int64 {
	if width > 1023 || height > 800 {
		return -1
	}
	return width * height * 8
}

// number reads a little-endian number of any length.
func number(b []byte) (n int64) {
	for i, c := range b {
		n |= int64(c) << (8 * i)
	}
	return n
}
