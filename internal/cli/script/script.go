// Package script reads card commands that people wrote: a script in the form
// of pcsc-tools' scriptor, or the arguments of a command line.
package script

import (
	"errors"
	"fmt"
	"strings"

	"scardgw/internal/iso7816"
)

const (
	headerSize = 4
	maxAPDU    = headerSize + 3 + 0xFFFF + 2
	// maxMistakes keeps a file that is no script from filling the screen.
	maxMistakes = 10
)

// Step is a reset, or one APDU.
type Step struct {
	Line  int // where it starts in its script; 0 on a command line
	Reset bool
	APDU  []byte
}

// Checks says how closely an APDU is checked.
type Checks uint8

// The levels of checking.
const (
	// Strict wants Lc to fit the data, which finds most typing mistakes.
	Strict Checks = iota
	// Lax takes any size that an APDU can have.
	Lax
)

func (c Checks) check(apdu []byte) error {
	if len(apdu) < headerSize || len(apdu) > maxAPDU {
		return fmt.Errorf("a command has %d to %d bytes, and this one has %d", headerSize, maxAPDU, len(apdu))
	}
	if _, err := iso7816.ParseAPDU(apdu); err == nil || c == Lax {
		return nil
	}
	lc, rest := int(apdu[4]), apdu[5:]
	if lc == 0 && len(rest) > 2 {
		lc, rest = int(rest[0])<<8|int(rest[1]), rest[2:]
	}
	return fmt.Errorf("the length byte Lc says %d, but the number of bytes after it is %d (--raw sends it as it is)", lc, len(rest))
}

// Parse reads a script whose lines end in LF: hex lines, "reset", "exit", "#"
// before a comment, and "\" to continue a line. What follows "exit" is not
// read. The error names the line of each mistake.
func Parse(text string, checks Checks) ([]Step, error) {
	p := parser{checks: checks}
	for i, line := range strings.Split(text, "\n") {
		line, _, _ = strings.Cut(line, "#")
		line = strings.TrimFunc(line, isBlank)
		if strings.EqualFold(line, "exit") {
			break
		}
		p.read(i+1, line)
		if len(p.mistakes) >= maxMistakes {
			return nil, errors.Join(append(p.mistakes, errors.New("the rest was not checked"))...)
		}
	}
	p.refuseUnfinished()
	switch {
	case len(p.mistakes) > 0:
		return nil, errors.Join(p.mistakes...)
	case len(p.steps) == 0:
		return nil, errors.New("there is no command to run")
	}
	return p.steps, nil
}

type parser struct {
	checks   Checks
	steps    []Step
	mistakes []error

	unfinished Step // the command being read; its Line is 0 if there is none
	hasMistake bool // one of its lines has a mistake already
}

func (p *parser) read(number int, line string) {
	if line == "" {
		return
	}
	if strings.EqualFold(line, "reset") {
		p.refuseUnfinished()
		p.steps = append(p.steps, Step{Line: number, Reset: true})
		return
	}
	if p.unfinished.Line == 0 {
		p.unfinished, p.hasMistake = Step{Line: number}, false
	}
	line, continued := strings.CutSuffix(line, `\`)
	part, err := Hex(line)
	if err != nil {
		p.addMistake(number, fmt.Errorf(`%w; a line holds hex, "reset", "exit" or a # comment`, err))
		p.hasMistake = true
	}
	p.unfinished.APDU = append(p.unfinished.APDU, part...)
	if continued {
		return
	}
	if err := p.checks.check(p.unfinished.APDU); err != nil && !p.hasMistake {
		p.addMistake(p.unfinished.Line, err)
	}
	p.steps, p.unfinished = append(p.steps, p.unfinished), Step{}
}

func (p *parser) refuseUnfinished() {
	if p.unfinished.Line != 0 {
		p.addMistake(p.unfinished.Line, errors.New(`the command is continued with "\", but no hex follows`))
		p.unfinished = Step{}
	}
}

func (p *parser) addMistake(line int, err error) {
	p.mistakes = append(p.mistakes, fmt.Errorf("line %d: %w", line, err))
}
