package iso7816

// classReader marks a command for the reader and not for the card (PC/SC part 3).
const classReader = 0xFF

// An SLE4428 keeps its code in the last two bytes of its main memory.
const sle4428Code, sle4428End = 0x3FE, 0x400

// CarriesCode reports whether a command, or the response to it, may hold a PIN,
// a memory card's code or a key. It judges by the command alone, which may be
// malformed, and errs towards yes.
func CarriesCode(apdu []byte) bool {
	if len(apdu) < 4 {
		return false
	}
	cla, ins := apdu[0], apdu[1]
	switch ins &^ 1 { // an odd instruction is its neighbour with TLV data
	case 0x20, // VERIFY, and HID's change of code
		0x24,       // CHANGE REFERENCE DATA
		0x26, 0x28, // DISABLE and ENABLE VERIFICATION REQUIREMENT
		0x2C,        // RESET RETRY COUNTER
		InsEnvelope: // may wrap any of these
		return true
	}
	if cla != classReader {
		return cla == 0x00 && ins == 0xD6 && reachesSLE4428Code(apdu)
	}
	switch ins {
	case 0x00, 0x70, // raw commands of GemCore and ACS, and of HID
		0x82, // LOAD KEYS
		0xB1, // ACS reads the error counter together with the code
		0xD2: // ACS changes the code
		return true
	case 0xB0, 0xD0, 0xD6: // read, and the writes of ACS and HID
		return reachesSLE4428Code(apdu)
	}
	return false
}

func reachesSLE4428Code(apdu []byte) bool {
	start, length := int(apdu[2])<<8|int(apdu[3]), len(apdu)-4
	if cmd, err := ParseAPDU(apdu); err == nil {
		length = max(len(cmd.Data), cmd.Ne)
	}
	return start < sle4428End && start+length > sle4428Code
}
