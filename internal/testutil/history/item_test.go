package history

import (
	"fmt"
	"slices"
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
	kindText    kind = "text" // which has no end mark
	kindEscV    kind = "ESC V"
	kindSetting kind = "JSON setting" // a job that has an answer
	kindEscH    kind = "ESC h"
	kindGetvar  kind = "getvar"
	kindJSON    kind = "JSON"
	kindName    kind = "getvar appl.name"
	kindHS      kind = "~HS"
	kindEOT     kind = "DLE EOT"
	kindEcho    kind = "PJL ECHO"
)

// item is a line, job or question that a client sends. Its bytes hold its number
// wherever they can, so that whatever a card or the printer gets can be traced.
type item struct {
	id   int
	kind kind
	text string
}

func (it item) String() string { return fmt.Sprintf("%s #%d", it.kind, it.id) }

func (it item) usesCard() bool        { return it.kind == kindATR || it.kind == kindData }
func (it item) getsFrame() bool       { return it.usesCard() || it.kind == kindInvalid }
func (it item) isCardLine() bool      { return it.getsFrame() || it.kind == kindClose }
func (it item) is(kinds ...kind) bool { return slices.Contains(kinds, it.kind) }
func (it item) isText() bool          { return it.is(kindText, kindEscV) }
func (it item) isJob() bool           { return it.isText() || it.is(kindJob, kindHalfJob, kindSetting) }
func (it item) isQuestion() bool      { return !it.isCardLine() && !it.isJob() }
func (it item) hasAnswer() bool       { return it.isQuestion() || it.kind == kindSetting }

// hasStandIn reports whether the gateway answers when the printer does not.
func (it item) hasStandIn() bool { return it.is(kindEscH, kindGetvar, kindJSON, kindSetting, kindName) }

// isNameless reports whether all items of the kind have the same bytes.
func (it item) isNameless() bool { return fixedTexts[it.kind] != "" }

var fixedTexts = map[kind]string{
	kindEscV: "\x1bV", kindEscH: "\x1bh", kindHS: "~HS", kindEOT: "\x10\x04\x01", kindName: "! U1 getvar \"appl.name\"\r\n",
}

const (
	// secret is in the data of commands and responses.
	secret    = "QZXJW"
	applName  = "CMP"
	cardWords = "! U1 S-CARD"

	// queueLimit is how much a client may have queued before it is no longer read.
	queueLimit = 8 << 20

	// Under T=0 data goes one way, so VERIFY only takes it, and a debit only gives it.
	insVerify, insDebit = 0x20, 0x30
)

// command returns an APDU whose P1 and P2 are id.
func command(ins byte, id int) []byte {
	header := []byte{0x80, ins, byte(id >> 8), byte(id)}
	if ins == insDebit {
		return append(header, byte(len(response(0, ins, id))-2))
	}
	return append(append(header, byte(len(secret))), secret...)
}

func idOf(apdu []byte) int { return int(apdu[2])<<8 | int(apdu[3]) }

// response is what a card answers to a command.
func response(card int, ins byte, id int) string {
	if ins == insDebit {
		return secret + string([]byte{byte(card), byte(id >> 8), byte(id), 0x90, 0x00})
	}
	return string([]byte{0x90 + byte(card), byte(id)})
}

// atrOf has the card's number in its last byte but one. Under T=1 it is Zebra's.
func (s settings) atrOf(card int) string {
	if s.isT0 {
		return string([]byte{0x3B, 0x02, byte(card), 0x54})
	}
	atr := []byte{0x3B, 0xE3, 0x00, 0xFF, 0x91, 0x81, 0x71, 0x26, 0x44, 0x00, 0x54, 0x54, byte(card)}
	var checksum byte
	for _, b := range atr[1:] {
		checksum ^= b
	}
	return string(append(atr, checksum))
}

// masked is print data as the printer may get it.
func masked(text string) string {
	return strings.ReplaceAll(text, fmt.Sprintf("%X", secret), strings.Repeat("**", len(secret)))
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
	func(id int) string { return label(id, "TEXT 4 0 0 40 "+dataLine("", insVerify, id)+"\r\n") },
	func(id int) string { return fmt.Sprintf("^XA^FDjob%05d^FS^XZ", id) },
	func(id int) string {
		n := len(decoy(id))
		return fmt.Sprintf("^XA^FDjob%05d^FS^GFB,%d,%d,1,%s^XZ", id, n, n, decoy(id))
	},
}

func variable(id int) string { return fmt.Sprintf("var%05d", id) }
