package explain

import (
	"bytes"
	"math/bits"
	"strings"
)

// acsVerify starts the Verify of ACS readers, which answer 90 and the card's error
// counter. HID readers take the same command, and answer as ISO/IEC 7816-4 does.
var acsVerify = []byte{ClassReader, 0x20, 0x00, 0x00}

// acsReadCounter starts the command that returns the error counter and then the
// code, which reads as zero until it has been verified.
var acsReadCounter = []byte{ClassReader, 0xB1}

// fullCounters maps the length of a code to the error counter after the right one.
var fullCounters = map[int]byte{3: 0x07, 2: 0xFF}

func (s Status) afterACSVerify(apdu []byte) verdict {
	full, isCode := fullCounters[len(apdu)-len(acsVerify)-1]
	switch counter := byte(s); {
	case !bytes.HasPrefix(apdu, acsVerify) || !isCode || s>>8 != 0x90:
		return unknown
	case counter == full:
		return succeeded("success: the code is right")
	case counter == 0:
		return succeeded("success on an HID reader; on an ACS or serial reader, the card is blocked")
	default:
		return failed("wrong code: " + count(bits.OnesCount8(counter), "try", "tries") + " left")
	}
}

// MaskedResponse returns a response's data with "**" for each byte of a memory
// card's code, if it holds one.
func MaskedResponse(apdu, data []byte) (masked string, holdsCode bool) {
	if !bytes.HasPrefix(apdu, acsReadCounter) || len(bytes.TrimRight(data, "\x00")) <= 1 {
		return "", false
	}
	return Hex(data[:1]).String() + strings.Repeat(" **", len(data)-1), true
}
