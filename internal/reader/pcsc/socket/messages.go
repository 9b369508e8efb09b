package socket

import (
	"bytes"
	"encoding/binary"

	"scardgw/internal/iso7816"
	"scardgw/internal/reader/pcsc/service"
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
	cmdBegin      command = 0x07
	cmdEnd        command = 0x08
	cmdTransmit   command = 0x09
	cmdStatus     command = 0x0B
	cmdVersion    command = 0x11

	// These requests are empty.
	cmdFixedTable command = 0x12 // the reply is as many tableEntry as pcscd was built for
	cmdTableSize  command = 0x16 // since protocol 4.6; the reply is a number of entries
	cmdWholeTable command = 0x17 // since protocol 4.6; the reply is that many tableEntry
)

const scopeSystem = 2

// handle names a connection to a card. Zero is none.
type handle uint32

// message is a pointer to one of the structures below.
type message interface{ err() error }

// request frames a command. Its message may be nil.
func request(cmd command, m message) []byte {
	var body []byte
	if m != nil {
		body, _ = binary.Append(nil, binary.NativeEndian, m) // every message has a fixed size
	}
	header := binary.NativeEndian.AppendUint32(nil, uint32(len(body)))
	header = binary.NativeEndian.AppendUint32(header, uint32(cmd))
	return append(header, body...)
}

// result ends every structure.
type result struct{ Code service.Code }

func (r result) err() error { return r.Code.Err() }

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
	Share    service.Share
	Accepted service.Protocols
	Card     handle
	Active   service.Protocols
	result
}

type reconnectMessage struct {
	Card     handle
	Share    service.Share
	Accepted service.Protocols
	Action   service.Action
	Active   service.Protocols
	result
}

type actionMessage struct {
	Card   handle
	Action service.Action
	result
}

type handleMessage struct {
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
	Protocol service.Protocols
	Size     uint32
}

// readerName is padded with zero bytes.
type readerName [128]byte

func (n readerName) String() string {
	name, _, _ := bytes.Cut(n[:], []byte{0})
	return string(name)
}

// Bits of tableEntry.Flags.
const (
	flagUnknown = 0x01 // the reader does not answer its driver
	flagPresent = 0x04
)

type tableEntry struct {
	Name      readerName // empty in an unused entry
	Events    uint32     // counts insertions and removals
	Flags     uint32
	Users     int32 // connections to the card; -1 for an exclusive one
	ATR       [iso7816.MaxATR]byte
	_         [3]byte
	ATRLength uint32
	_         service.Protocols
}

func (e *tableEntry) use() service.Use {
	switch {
	case e.Users < 0:
		return service.UsedExclusively
	case e.Users > 0:
		return service.UsedShared
	}
	return service.Unused
}

// atr is empty if the entry holds none that can be true.
func (e *tableEntry) atr() []byte {
	if e.ATRLength > iso7816.MaxATR {
		return nil
	}
	return e.ATR[:e.ATRLength]
}
