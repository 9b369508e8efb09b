package scard

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// MaxLine is the longest line, without its line end. It holds the largest
// extended APDU, written with spaces.
const MaxLine = 256 << 10

const (
	minAPDU = 4                  // the header
	maxAPDU = 4 + 3 + 0xFFFF + 2 // the header, an extended Lc, its data, and Le
	blanks  = " \t"
)

// Op is an operation. The zero value stands for a line without a valid one.
type Op uint8

// The operations.
const (
	OpATR Op = iota + 1
	OpData
	OpClose
)

// String returns the operation as a line spells it, or "invalid".
func (o Op) String() string {
	switch o {
	case OpATR:
		return "CT_ATR"
	case OpData:
		return "CT_DATA"
	case OpClose:
		return "CT_CLOSE"
	}
	return "invalid"
}

// Command is one S-CARD line.
type Command struct {
	Op    Op
	ASCII bool   // reply in hex
	Debug bool   // log this command's steps
	APDU  []byte // for OpData
}

// Line returns the command as Zebra's SDK writes it, with its CRLF.
func (c Command) Line() []byte {
	line := []byte("! U1 S-CARD ")
	if c.ASCII {
		line = append(line, "ASCII "...)
	}
	if c.Debug {
		line = append(line, "DEBUG-ON "...)
	}
	line = append(line, c.Op.String()...)
	if c.Op == OpData {
		line = fmt.Appendf(line, " %d %X", 2*len(c.APDU), c.APDU)
	}
	return append(line, '\r', '\n')
}

// Parse reads one line, with or without its line end. The command shares no
// memory with the line.
//
// A failure is an [*Error], and the command then holds what was understood up
// to the mistake. The error quotes nothing from the line, because any word of
// a mistyped line may be a PIN.
func Parse(line []byte) (Command, error) {
	var cmd Command
	line = bytes.TrimRight(line, "\r\n")
	if len(line) > MaxLine {
		return cmd, &Error{CodeBadLength, fmt.Errorf("the line is longer than %d bytes", MaxLine)}
	}
	rest := bytes.TrimPrefix(line, []byte("\xEF\xBB\xBF"))
	rest, hasMark := bytes.CutPrefix(bytes.TrimLeft(rest, blanks), []byte("!"))
	var word []byte
	for _, want := range []string{"U1", "S-CARD"} {
		word, rest = nextWord(rest)
		if !hasMark || !is(word, want) {
			return cmd, &Error{CodeBadOperation, errors.New(`the line does not start with "! U1 S-CARD"`)}
		}
	}
	rest, err := cmd.parseOperation(rest)
	if err != nil {
		return cmd, &Error{CodeBadOperation, err}
	}
	if cmd.Op == OpData {
		cmd.APDU, err = parseData(rest)
		if err != nil {
			return cmd, &Error{CodeBadLength, err}
		}
	} else if extra, _ := nextWord(rest); len(extra) > 0 {
		return cmd, &Error{CodeBadOperation, fmt.Errorf("text follows %s; options go before the operation", cmd.Op)}
	}
	return cmd, nil
}

// parseOperation reads the options and the operation, and returns what follows.
func (c *Command) parseOperation(rest []byte) ([]byte, error) {
	for n := 1; c.Op == 0; n++ {
		var word []byte
		word, rest = nextWord(rest)
		switch {
		case len(word) == 0:
			return nil, errors.New("the operation is missing; expected CT_ATR, CT_DATA or CT_CLOSE")
		case is(word, "ASCII"):
			c.ASCII = true
		case is(word, "DEBUG-ON"):
			c.Debug = true
		case is(word, "CT_ATR"):
			c.Op = OpATR
		case is(word, "CT_DATA"):
			c.Op = OpData
		case is(word, "CT_CLOSE"):
			c.Op = OpClose
		default:
			return nil, fmt.Errorf("word %d after S-CARD is none of ASCII, DEBUG-ON, CT_ATR, CT_DATA and CT_CLOSE", n)
		}
	}
	return rest, nil
}

// parseData reads "<length> <hex>".
func parseData(args []byte) ([]byte, error) {
	length, field := nextWord(args)
	digits, groups := make([]byte, 0, len(field)), 0
	for group, rest := nextWord(field); len(group) > 0; group, rest = nextWord(rest) {
		digits = append(digits, group...)
		groups++
	}
	if groups == 0 {
		return nil, errors.New("CT_DATA needs a length and then the command in hex")
	}
	apdu := make([]byte, len(digits)/2)
	n, err := hex.Decode(apdu, digits)
	if err != nil && !errors.Is(err, hex.ErrLength) {
		return nil, fmt.Errorf("byte %d of the data is not hex", n+1)
	}
	if err != nil {
		return nil, fmt.Errorf("the data has an odd number of hex digits (%d)", len(digits))
	}

	// The SDK counts the string that it was given, with whatever spaces that
	// holds, a trailing one included.
	counts := []int{len(digits), len(bytes.TrimLeft(field, blanks))}
	if groups > 1 {
		counts = append(counts, len(digits)+groups-1, len(bytes.Trim(field, blanks)), len(field)-1)
	}
	if !readsAs(length, counts) {
		return nil, fmt.Errorf("the length does not match the data, which has %d hex digits", len(digits))
	}
	if len(apdu) < minAPDU || len(apdu) > maxAPDU {
		return nil, fmt.Errorf("the command has %d bytes; an APDU has %d to %d", len(apdu), minAPDU, maxAPDU)
	}
	return apdu, nil
}

// readsAs reports whether length is one of counts, read in decimal as the SDK
// writes it or in hexadecimal as the manual describes it.
func readsAs(length []byte, counts []int) bool {
	matches := func(s string, base int) bool {
		n, err := strconv.ParseUint(s, base, 31)
		return err == nil && slices.Contains(counts, int(n))
	}
	text := strings.ToLower(string(length))
	return matches(text, 10) || matches(strings.TrimPrefix(text, "0x"), 16)
}

func nextWord(s []byte) (word, rest []byte) {
	s = bytes.TrimLeft(s, blanks)
	if i := bytes.IndexAny(s, blanks); i >= 0 {
		return s[:i], s[i:]
	}
	return s, nil
}

// is ignores letter case. Equal lengths keep Unicode look-alikes from matching.
func is(word []byte, keyword string) bool {
	return len(word) == len(keyword) && strings.EqualFold(string(word), keyword)
}
