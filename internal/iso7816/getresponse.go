package iso7816

import "slices"

// ResponseClasses returns the class bytes to try, in order, for the GET RESPONSE
// that follows a command of class cla. ISO/IEC 7816-4, EMV and UICCs want the
// interindustry class, and many proprietary applications only their own.
func ResponseClasses(cla byte) []byte {
	const secureMessaging = 0x0C // on channels 0 to 3
	classes := []byte{TransportClass(cla), cla}
	switch {
	case cla == 0xA0:
		classes = append(classes, 0x00)
	case cla&0x40 == 0:
		classes = append(classes, cla&^secureMessaging)
	case cla >= 0xC0 && cla != classReader:
		// GlobalPlatform means a channel from 4 on, and older cards mean none.
		classes = append(classes, 0x40|cla&0x0F, 0x00)
	}
	return slices.Compact(classes)
}

// RefusesClass reports whether the response to a GET RESPONSE says that the card
// did not recognise it, so that it may be sent again with another class.
func RefusesClass(response []byte) bool {
	if len(response) != 2 {
		return false
	}
	return response[0] == 0x68 || response[0] == 0x6D || response[0] == 0x6E
}
