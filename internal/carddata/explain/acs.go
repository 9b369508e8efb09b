package explain

import (
	"bytes"
	"math/bits"
)

// acsVerify starts the Verify of ACS readers, which answer 90 and the card's error
// counter. HID readers take the same command, and answer as ISO/IEC 7816-4 does.
var acsVerify = []byte{0xFF, 0x20, 0x00, 0x00}

// fullCounters maps the length of a code to the error counter after the right one.
var fullCounters = map[int]byte{3: 0x07, 2: 0xFF}

// After is [Status.OK] and [Status.Meaning] for the answer to a given command.
func (s Status) After(apdu []byte) (ok bool, meaning string) {
	full, isCode := fullCounters[len(apdu)-len(acsVerify)-1]
	switch counter := byte(s); {
	case !bytes.HasPrefix(apdu, acsVerify) || !isCode || s>>8 != 0x90:
		return s.OK(), s.Meaning()
	case counter == full:
		return true, "success: the code is right"
	case counter == 0:
		return true, "success on an HID reader; on an ACS or serial reader, the card is blocked"
	default:
		return false, "wrong code: " + count(bits.OnesCount8(counter), "try", "tries") + " left"
	}
}
