package iso7816

import "bytes"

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
		return carriesKey(apdu) || (cla == 0x00 && ins == 0xD6 && reachesSLE4428Code(apdu))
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

// carriesKey covers the commands of OpenPGP, PIV, GlobalPlatform and SIM cards.
func carriesKey(apdu []byte) bool {
	isProprietary := apdu[0]&0x80 != 0
	tag := int(apdu[2])<<8 | int(apdu[3])
	switch apdu[1] {
	case 0x86, 0x87, // GENERAL AUTHENTICATE returns what PIV deciphers or agrees on
		0x88, 0x89, // a SIM's AUTHENTICATE returns its session keys
		0xD8,       // GlobalPlatform's PUT KEY
		0xDB,       // PUT DATA imports keys, and a chain's later parts do not say which
		0xFE, 0xFF: // Yubico's PIV imports a key, and sets the management key
		return true
	case 0x01, 0x03: // Yubico's OATH stores an account's secret, and sets its password
		return !isProprietary
	case 0x14, // a SIM's TERMINAL RESPONSE has what its user typed
		0xE2, 0xE6: // GlobalPlatform's STORE DATA, and INSTALL with an applet's first PIN
		return isProprietary
	case 0x2A, 0x2B: // PERFORM SECURITY OPERATION, with a plain value going in or out
		const plainValue = 0x80
		isHash := apdu[2] == 0x90
		return apdu[2] == plainValue || (apdu[3] == plainValue && !isHash)
	case 0xDA: // PUT DATA
		return !isPublicObject(tag)
	case 0xCA: // GET DATA of OpenPGP's private objects, which need a PIN
		return tag == 0x0103 || tag == 0x0104
	case 0xCB: // GET DATA of PIV's printed information, where Yubico keeps the management key, or its pairing code
		return bytes.Contains(apdu, []byte{0x5F, 0xC1, 0x09}) || bytes.Contains(apdu, []byte{0x5F, 0xC1, 0x23})
	}
	return false
}

// isPublicObject lists the data objects that are known to hold no secret. Among
// the others are OpenPGP's resetting code (D3) and keys (D1, D2, D5 and F4).
func isPublicObject(tag int) bool {
	switch tag {
	case 0x5B, 0x5E, 0x5F2D, 0x5F35, 0x5F50, 0x7F21: // name, login, language, sex, URL, certificate
		return true
	}
	return tag >= 0xC1 && tag <= 0xD0 // OpenPGP's algorithms, PIN status, fingerprints and dates
}

func reachesSLE4428Code(apdu []byte) bool {
	start, length := int(apdu[2])<<8|int(apdu[3]), len(apdu)-4
	if cmd, err := ParseAPDU(apdu); err == nil {
		length = max(len(cmd.Data), cmd.Ne)
	}
	return start < sle4428End && start+length > sle4428Code
}
