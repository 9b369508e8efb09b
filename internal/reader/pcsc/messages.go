package pcsc

import (
	"bytes"

	"scardgw/internal/iso7816"
)

// pcscd's messages are C structures in the machine's byte order. A request is
// the structure's size, the command, and the structure. The reply is the same
// structure, filled in, with no header.

type command uint32

const (
	cmdEstablish  command = 0x01
	cmdConnect    command = 0x04
	cmdReconnect  command = 0x05
	cmdDisconnect command = 0x06
	cmdTransmit   command = 0x09
	cmdStatus     command = 0x0B
	cmdVersion    command = 0x11
	cmdReaders    command = 0x12 // the request is empty, the reply a readerTable
)

const (
	scopeSystem    = 2
	shareExclusive = 1
	unpowerCard    = 2

	// maxAPDU is pcscd's buffer. It hangs up on a client that sends more.
	maxAPDU = 65548
)

// protocols is a set of transmission protocols.
type protocols uint32

const (
	protocolT0 protocols = 1 << iso7816.T0
	protocolT1 protocols = 1 << iso7816.T1
)

// handle names a connection to a card. Zero is none.
type handle uint32

// message is a pointer to one of the structures below.
type message interface{ err() error }

// result ends every structure.
type result struct{ Code code }

func (r result) err() error { return r.Code.err() }

type versionMessage struct {
	Major, Minor uint32
	result
}

type establishMessage struct {
	Scope, Context uint32
	result
}

type connectMessage struct {
	Context  uint32
	Reader   readerName
	Share    uint32
	Accepted protocols
	Card     handle
	Active   protocols
	result
}

type reconnectMessage struct {
	Card     handle
	Share    uint32
	Accepted protocols
	Action   uint32
	Active   protocols
	result
}

type disconnectMessage struct {
	Card   handle
	Action uint32
	result
}

type statusMessage struct {
	Card handle
	result
}

// transmitMessage is followed by the command, and after success by the response.
type transmitMessage struct {
	Card           handle
	Send           protocolInfo
	CommandLength  uint32
	Receive        protocolInfo
	ResponseLength uint32
	result
}

type protocolInfo struct {
	Protocol protocols
	Size     uint32
}

// readerName is padded with zero bytes.
type readerName [128]byte

func (n readerName) String() string {
	name, _, _ := bytes.Cut(n[:], []byte{0})
	return string(name)
}

// Bits of readerState.Flags.
const (
	flagUnknown = 0x01 // the reader does not answer its driver
	flagPresent = 0x04
)

type readerState struct {
	Name      readerName // empty in an unused entry
	Events    uint32     // counts insertions and removals
	Flags     uint32
	Users     int32 // connections to the card; -1 for an exclusive one
	ATR       [iso7816.MaxATR]byte
	_         [3]byte
	ATRLength uint32
	_         protocols
}

// atr is empty if the entry holds none that can be true.
func (s *readerState) atr() []byte {
	if s.ATRLength > iso7816.MaxATR {
		return nil
	}
	return s.ATR[:s.ATRLength]
}

type readerTable [16]readerState

func (*readerTable) err() error { return nil }
