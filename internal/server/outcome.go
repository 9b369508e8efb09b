package server

import (
	"time"

	"scardgw/scard"
)

// Outcome is what became of one command. It holds no card data.
type Outcome struct {
	Time   time.Time // when its line arrived
	Client string    // an address and port, or the path of the serial front end
	Op     scard.Op  // zero for a line without a valid operation
	// Header is CLA, INS, P1 and P2 of a CT_DATA, and is valid if HasHeader is set.
	Header    [4]byte
	HasHeader bool
	SW        uint16     // the status word of a CT_DATA that got an ACK
	NAK       scard.Code // zero unless the reply was a NAK
	Duration  time.Duration
}
