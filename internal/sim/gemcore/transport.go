package gemcore

import (
	"bytes"
	"fmt"
	"strings"
)

const (
	gbpFromHost = 0x42
	gbpToHost   = 0x24
	gbpShortest = 4

	gbpBadEDC   = 1
	gbpBadOther = 2
)

// gbp is the Gemplus Block Protocol.
type gbp struct {
	expected byte   // the sequence bit of the host's next I-block
	next     byte   // that of the reader's
	lastI    []byte // nil after a resync
}

func (*gbp) complete(frame []byte) bool {
	return len(frame) >= gbpShortest && len(frame) == gbpShortest+int(frame[2])
}

func (g *gbp) answer(frame []byte, run func([]byte) []byte) []byte {
	pcb, data := frame[1], frame[3:len(frame)-1]
	switch {
	case parity(frame) != 0:
		return g.complain(gbpBadEDC)
	case frame[0] != gbpFromHost:
	case pcb == g.expected<<6:
		g.expected, g.next = g.expected^1, g.next^1
		return g.amend(run(data))
	case len(data) > 0:
	case pcb == 0xC0:
		*g = gbp{}
		return gbpBlock(0xE0, nil)
	case pcb&0xEC == 0x80 && g.lastI != nil:
		return g.lastI
	}
	return g.complain(gbpBadOther)
}

func (g *gbp) amend(response []byte) []byte {
	g.lastI = gbpBlock((g.next^1)<<6, response)
	return g.lastI
}

func (g *gbp) complain(code byte) []byte { return gbpBlock(0x80|g.expected<<4|code, nil) }

func gbpBlock(pcb byte, data []byte) []byte {
	block := append([]byte{gbpToHost, pcb, byte(len(data))}, data...)
	return append(block, parity(block))
}

const (
	tlpEOT     = 0x03
	tlpNACK    = "E000E0\x03"
	tlpLongest = 2*(2+255+1) + 1
)

// tlp is TLP224. It has no sequence numbers, so it runs whatever it is sent.
type tlp struct {
	last []byte // the latest response, which a NACK draws again
}

func (*tlp) complete(frame []byte) bool {
	return frame[len(frame)-1] == tlpEOT || len(frame) == tlpLongest
}

func (t *tlp) answer(frame []byte, run func([]byte) []byte) []byte {
	message := fromASCII(frame)
	switch {
	case string(frame) == tlpNACK && t.last != nil:
		return t.last
	case len(message) < 3 || int(message[1]) != len(message)-3 || parity(message) != 0 || message[0] == 0xE0:
		return []byte(tlpNACK)
	case message[0] != 0x60:
		return t.amend([]byte{statusBadHeader})
	}
	return t.amend(run(message[2 : len(message)-1]))
}

func (t *tlp) amend(response []byte) []byte {
	size := byte(len(response))
	t.last = fmt.Appendf(nil, "60%02X%X%02X\x03", size, response, 0x60^size^parity(response))
	return t.last
}

// fromASCII returns nil unless frame is pairs of upper-case digits and an EOT.
func fromASCII(frame []byte) (message []byte) {
	text, ended := bytes.CutSuffix(frame, []byte{tlpEOT})
	if !ended || len(text)%2 != 0 {
		return nil
	}
	const digits = "0123456789ABCDEF"
	for ; len(text) > 0; text = text[2:] {
		high, low := strings.IndexByte(digits, text[0]), strings.IndexByte(digits, text[1])
		if high < 0 || low < 0 {
			return nil
		}
		message = append(message, byte(high<<4|low))
	}
	return message
}
