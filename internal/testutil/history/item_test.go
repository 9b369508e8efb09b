package history

import (
	"fmt"
	"strings"
)

// kind is what an item asks for.
type kind string

const (
	kindATR     kind = "CT_ATR"
	kindData    kind = "CT_DATA"
	kindClose   kind = "CT_CLOSE"
	kindInvalid kind = "invalid line" // a CT_DATA with a wrong length, or with no line end
	kindJob     kind = "job"
	kindHalfJob kind = "half a job"
	kindEscV    kind = "ESC V"
	kindEscH    kind = "ESC h"
	kindGetvar  kind = "getvar"
	kindJSON    kind = "JSON"
	kindName    kind = "getvar appl.name"
)

// item is a line, job or query that a client sends. Its bytes hold its number
// wherever they can, so that whatever a card or the printer gets can be traced.
type item struct {
	id   int
	kind kind
	text string
}

func (it item) String() string { return fmt.Sprintf("%s #%d", it.kind, it.id) }

func (it item) usesCard() bool   { return it.kind == kindATR || it.kind == kindData }
func (it item) getsFrame() bool  { return it.usesCard() || it.kind == kindInvalid }
func (it item) isCardLine() bool { return it.getsFrame() || it.kind == kindClose }
func (it item) isJob() bool {
	return it.kind == kindJob || it.kind == kindHalfJob || it.kind == kindEscV
}
func (it item) isQuery() bool { return !it.isCardLine() && !it.isJob() }

const (
	// secret is in the data of every command and response.
	secret   = "QZXJW"
	applName = "CMP"
	escH     = "\x1bh"
	escV     = "\x1bV"

	// queueLimit is how much a client may have queued before it is no longer read.
	queueLimit = 8 << 20

	insVerify, insDebit = 0x20, 0x30
)

// command returns an APDU whose P1 and P2 are id.
func command(ins byte, id int) []byte {
	return append([]byte{0x80, ins, byte(id >> 8), byte(id), byte(len(secret))}, secret...)
}

func idOf(apdu []byte) int { return int(apdu[2])<<8 | int(apdu[3]) }

// response is what a card answers to a command.
func response(card, id int) string {
	return secret + string([]byte{byte(card), byte(id >> 8), byte(id), 0x90, 0x00})
}

// atrOf is Zebra's ATR, with the card's number and a checksum at its end.
func atrOf(card int) string {
	atr := []byte{0x3B, 0xE3, 0x00, 0xFF, 0x91, 0x81, 0x71, 0x26, 0x44, 0x00, 0x54, 0x54, byte(card)}
	var checksum byte
	for _, b := range atr[1:] {
		checksum ^= b
	}
	return string(append(atr, checksum))
}

func dataLine(option string, ins byte, id int) string {
	apdu := command(ins, id)
	return fmt.Sprintf("! U1 S-CARD %sCT_DATA %d %X", option, 2*len(apdu), apdu)
}

func label(id int, body string) string {
	return fmt.Sprintf("! 0 200 200 210 1\r\nTEXT 4 0 0 0 job%05d\r\n%sPRINT\r\n", id, body)
}

// blankPixels fill a bitmap.
var blankPixels = strings.Repeat("\xAA", 256)

// decoy is a whole line that is only data where it stands. No card may get it.
func decoy(id int) string { return fmt.Sprintf("\r\n! U1 S-CARD CT_DATA 8 8040%04X\r\n", id) }

func bitmap(id, size int) string {
	pixels := decoy(id) + strings.Repeat(blankPixels, size/len(blankPixels))
	return label(id, fmt.Sprintf("CG 1 %d 0 0 %s\r\n", len(pixels), pixels))
}

// jobForms make a job from its number.
var jobForms = []func(id int) string{
	func(id int) string { return label(id, "") },
	func(id int) string { return bitmap(id, 0) },
	func(id int) string { return bitmap(id, 3000) },
	func(id int) string { return label(id, "B AZTEC 0 0"+decoy(id)+"ENDQR\r\n") },
	func(id int) string { return fmt.Sprintf("^XA^FDjob%05d^FS^XZ", id) },
	func(id int) string {
		n := len(decoy(id))
		return fmt.Sprintf("^XA^FDjob%05d^FS^GFB,%d,%d,1,%s^XZ", id, n, n, decoy(id))
	},
}

func variable(id int) string { return fmt.Sprintf("var%05d", id) }
