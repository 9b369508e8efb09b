package explain

import "fmt"

// Status is a status word: SW1, then SW2.
type Status uint16

// StatusOf returns the status word of two bytes.
func StatusOf(sw1, sw2 byte) Status { return Status(sw1)<<8 | Status(sw2) }

// String returns the four hex digits, such as "9000".
func (s Status) String() string { return fmt.Sprintf("%04X", uint16(s)) }

// MarshalText writes the four hex digits.
func (s Status) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// length is SW2 as a number of bytes, where 00 stands for 256.
func (s Status) length() string { return count(int(byte(s)-1)+1, "byte", "bytes") }

// inISO judges the status word as ISO/IEC 7816-4 defines it. Many cards besides
// SIMs use 9Fxx as GSM does.
func (s Status) inISO() verdict {
	switch sw1 := byte(s >> 8); {
	case s == 0x9000:
		return succeeded("success")
	case s == 0x6100:
		return succeeded("success, and GET RESPONSE has 256 bytes or more")
	case sw1 == 0x61, sw1 == 0x9F:
		return succeeded("success, and GET RESPONSE has " + s.length())
	case statusWords[s] != "":
		return failed(statusWords[s])
	case sw1 == 0x6C:
		return failed("wrong Le: the card has " + s.length())
	case s&0xFFF0 == 0x63C0:
		return failed("not verified: " + count(int(s&0x0F), "try", "tries") + " left")
	case statusGroups[sw1] != "":
		return failed(statusGroups[sw1])
	case sw1>>4 == 0x9:
		return failed("a status of the card's application")
	}
	return failed("not a standard status word")
}

var statusGroups = map[byte]string{
	0x62: "warning, with the card's memory unchanged",
	0x63: "warning, with the card's memory changed",
	0x64: "execution error, with the card's memory unchanged",
	0x65: "execution error, with the card's memory changed",
	0x66: "security error",
	0x67: "wrong length",
	0x68: "the class byte asks for something that the card lacks",
	0x69: "command not allowed",
	0x6A: "wrong parameters",
	0x6B: "wrong P1 or P2, such as an offset past the end",
	0x6D: "instruction not supported",
	0x6E: "class not supported",
	0x6F: "the card failed and gives no reason",
}

var statusWords = map[Status]string{
	0x6281: "warning: part of the data may be corrupt",
	0x6282: "warning: the end came before Le bytes were read",
	0x6283: "warning: the selected file is deactivated",
	0x6284: "warning: the file's control information is malformed",
	0x6285: "warning: the selected file is terminated",
	0x6300: "verification or authentication failed",
	0x6381: "warning: the last write filled the file",
	0x6581: "memory failure: the data was not written",
	0x6881: "logical channel not supported",
	0x6882: "secure messaging not supported",
	0x6883: "the last command of a chain was expected",
	0x6884: "command chaining not supported",
	0x6981: "the command does not suit the file's structure",
	0x6982: "security status not satisfied: a PIN or key is needed first",
	0x6983: "the PIN or key is blocked",
	0x6984: "the PIN or key is not usable",
	0x6985: "conditions of use not satisfied",
	0x6986: "command not allowed: no file is selected",
	0x6987: "secure messaging data is missing",
	0x6988: "secure messaging data is wrong",
	0x6A80: "wrong data in the command",
	0x6A81: "function not supported",
	0x6A82: "file or application not found",
	0x6A83: "record not found",
	0x6A84: "not enough room in the file",
	0x6A85: "Lc does not fit the TLV structure",
	0x6A86: "wrong P1 or P2",
	0x6A87: "Lc does not fit P1 and P2",
	0x6A88: "referenced data not found",
	0x6A89: "the file exists already",
	0x6A8A: "the application name exists already",
}
