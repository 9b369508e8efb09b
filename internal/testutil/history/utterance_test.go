package history

// This file holds what a client and a printer may say to each other, in each language.

import (
	"fmt"
	"strings"
	"time"
)

// utterance is a job, a question or a card line, with the printer's answer to it.
type utterance struct {
	text, answer string
	delay        time.Duration // of the answer
	// standIn is the gateway's answer if the printer is too late, as a regular expression.
	standIn string
	// own is the gateway's reply to a line that it keeps from the printer.
	own string
	// isUnforeseen says that the gateway cannot know that an answer is due, or must
	// not hold a job back for that.
	isUnforeseen bool
	// isFormless says that nothing marks the end of the answer.
	isFormless bool
}

// pixels returns random bytes that hold questions, end marks and a card line.
func (p *planner) pixels() string {
	var b strings.Builder
	for range 1 + p.IntN(6) {
		b.WriteString(p.noise(p.IntN(200)))
		b.WriteString(oneOf(p, "\x1bh", "~HS", "\x10\x04\x01", "^XA", "^XZ", "\r\nPRINT\r\n", "\r\n"+dataLine("", insVerify, 1)+"\r\n"))
	}
	return b.String() + "\x00"
}

func (p *planner) noise(n int) string {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(p.Uint32())
	}
	return string(b)
}

func (p *planner) job() utterance {
	p.lastID++
	pixels := p.pixels()
	n := len(pixels)
	return oneOf(p, []utterance{
		{text: oneOf(p, jobForms...)(p.lastID)},
		{text: label(p.lastID, fmt.Sprintf("CG 1 %d 0 0 %s\r\n", n, pixels))},
		{text: "! U1 setvar \"media.type\" \"journal\"\r\n"},
		{text: "A line in line-print mode\r\n\r\n"},
		{text: "\x1bV"},
		{text: fmt.Sprintf("\x1eXA\x1eFO9\x1f9\x1eGFB\x1f%d\x1f%[1]d\x1f1\x1f%s\x1eXZ", n, pixels)},
		{text: "~JC\r\n"},
		{text: `{}{"print.tone":"40"}`, answer: `{"print.tone":"40"}`, standIn: `\{"print.tone":null\}`, isUnforeseen: true},
		{text: "{}--MARK\r\nContent-Disposition: filename=\"E:A.TTF\"; action=\"store\"\r\n\r\n" + pixels + "\r\n--MARK--\r\n"},
		{text: "\nN\nA50,50,0,3,1,1,N,\"EPL\"\nP1\n"},
		{text: "\x1b@Receipt\n\x1dv0\x00\x01\x00" + string([]byte{byte(n), byte(n >> 8)}) + pixels + "\n\x1dV\x01"},
		{text: "\x1da\xff", answer: "\x14\x00\x00\x0f", isUnforeseen: true}, // status comes unasked from now on
		{text: "\x1b%-12345X@PJL SET COPIES=2\r\n\x1b%-12345X"},
	}...)
}

func (p *planner) question() utterance {
	p.lastID++
	name := variable(p.lastID)
	return oneOf(p, []utterance{
		{text: "\x1bh", answer: "\x00", standIn: `[\x01-\x03]`},
		{text: "\x1bi", answer: "\x80"},
		{text: `! U1 getvar "` + name + "\"\r\n", answer: `"` + name + `"`, standIn: `"\?"`},
		{text: `{}{"` + name + `":null}`, answer: `{"` + name + `":"a } in a value"}`, standIn: `\{"` + name + `":null\}`},
		{text: "! U1 VERSION\r\n", answer: "V85.\x00", isFormless: true},
		{text: "! U1 MCR 80 T1 T2 T3\r\n", answer: "T1:NAME\r\nT2:1234=56\r\n", isFormless: true},
		{text: "~HS" + oneOf(p, "", "\r\n"), answer: fixedAnswers[kindHS]},
		{text: "~HQES", answer: "\x02\r\n PRINTER STATUS\r\n ERRORS: 0 00000000 00000000\r\n\x03"},
		{text: "~HI", answer: "\x02ZT230-200dpi,V72.19,8,8176KB\x03\r\n"},
		{text: "^XA^HH^XZ", answer: "\x02" + strings.Repeat("  +10.0   DARKNESS\r\n", 40) + "\x03", isFormless: true},
		{text: "^ee\n", answer: "00\r\n"},
		{text: "\x10\x04\x01", answer: "\x16"},
		{text: "\x1dr\x01", answer: "\x00"},
		{text: "\x1dI\x42", answer: "_MAKER\x00"},
		{text: "\x1bv", answer: "\x03"},
		{text: "\x1b%-12345X@PJL INFO ID\r\n", answer: "@PJL INFO ID\r\n\"MODEL\"\r\n\f"},
		{text: "@PJL ECHO " + name + "\r\n", answer: "@PJL ECHO " + name + "\r\n\f"},
	}...)
}

// foreign returns something in a made-up language, which the gateway cannot know.
func (p *planner) foreign() utterance {
	return oneOf(p, []utterance{
		{text: "SIZE 2,1\r\nSAY \"hello\"\r\nFEED 1\r\n"},
		{text: "HOW ARE YOU\r\n", answer: "\"WELL\" {thanks}\r\n", isUnforeseen: true},
		{text: "\x05", answer: p.noise(1 + p.IntN(40)), isUnforeseen: true},
	}...)
}

// foreignImage has no size that the gateway can read.
func (p *planner) foreignImage() utterance {
	return utterance{text: "PICTURE " + p.noise(p.IntN(300)) + "\x1bh" + p.noise(1+p.IntN(300)) + "END\r\n"}
}

func (p *planner) ownLine() utterance {
	if p.oneIn(2) {
		return utterance{text: fixedTexts[kindName], own: fixedAnswers[kindName]}
	}
	it := p.item(kindData)
	return utterance{text: it.text, own: frameFor(it, 0)}
}
