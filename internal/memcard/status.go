package memcard

// status is SW1 and SW2.
type status uint16

const (
	swOK            status = 0x9000
	swEndReached    status = 0x6282
	swTriesLeft     status = 0x63C0 // plus their number
	swNotWritten    status = 0x6581
	swWrongLength   status = 0x6700
	swCodeNeeded    status = 0x6982
	swBlocked       status = 0x6983
	swRefused       status = 0x6985
	swNotSupported  status = 0x6A81
	swNotFound      status = 0x6A82
	swWrongP1P2     status = 0x6A86
	swOutside       status = 0x6B00
	swNoInstruction status = 0x6D00
	swNoClass       status = 0x6E00
)
