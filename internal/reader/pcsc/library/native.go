//go:build darwin || windows || (linux && pcsclib)

package library

import (
	"runtime"
	"slices"
	"strings"
	"sync"
	"unsafe"

	"scardgw/internal/iso7816"
)

// Each system's file supplies the C types dword and char, the functions encode
// and decode for text, textSuffix, openLibrary and call.
//
// Contexts and handles have 32 bits on macOS and a pointer's size elsewhere.
// All these systems are little-endian, so a zeroed uintptr receives either.

const (
	scopeSystem = 2
	// maxNames bounds the list of readers, in characters.
	maxNames = 1 << 15
)

// atrBuffer has the size that Windows wants; the others use 33 bytes of it.
type atrBuffer [36]byte

func (b *atrBuffer) first(n dword) []byte { return b[:min(n, iso7816.MaxATR)] }

// readerState is SCARD_READERSTATE.
type readerState struct {
	name           *char
	_              uintptr // the caller's own data
	current, event dword
	atrLength      dword
	atr            atrBuffer
}

// ioRequest is SCARD_IO_REQUEST.
type ioRequest struct{ protocol, size dword }

// native is an [API] that holds the addresses of the library's functions.
type native struct {
	establishContext, releaseContext, listReaders, getStatusChange uintptr
	connect, reconnect, begin, end, status, transmit, disconnect   uintptr
}

// Native returns the system's own library.
func Native() *Library { return &Library{Load: loadNative, DistrustsDirect: runtime.GOOS == "darwin"} }

var loadNative = sync.OnceValues(func() (API, error) {
	find, err := openLibrary()
	if err != nil {
		return nil, err
	}
	n := new(native)
	for name, address := range map[string]*uintptr{
		"SCardEstablishContext":             &n.establishContext,
		"SCardReleaseContext":               &n.releaseContext,
		"SCardListReaders" + textSuffix:     &n.listReaders,
		"SCardGetStatusChange" + textSuffix: &n.getStatusChange,
		"SCardConnect" + textSuffix:         &n.connect,
		"SCardReconnect":                    &n.reconnect,
		"SCardBeginTransaction":             &n.begin,
		"SCardEndTransaction":               &n.end,
		"SCardStatus" + textSuffix:          &n.status,
		"SCardTransmit":                     &n.transmit,
		"SCardDisconnect":                   &n.disconnect,
	} {
		*address, err = find(name)
		if err != nil {
			return nil, err
		}
	}
	return n, nil
})

func cString(s string) *char { return &encode(s + "\x00")[0] }

func (n *native) EstablishContext() (context uintptr, result uint32) {
	result = call(n.establishContext, scopeSystem, 0, 0, uintptr(unsafe.Pointer(&context)))
	return context, result
}

func (n *native) ReleaseContext(context uintptr) uint32 { return call(n.releaseContext, context) }

func (n *native) ListReaders(context uintptr) ([]string, uint32) {
	names, length := make([]char, maxNames), dword(maxNames)
	result := call(n.listReaders, context, 0, uintptr(unsafe.Pointer(&names[0])), uintptr(unsafe.Pointer(&length)))
	return strings.FieldsFunc(decode(names[:min(length, maxNames)]), func(r rune) bool { return r == 0 }), result
}

func (n *native) GetStatusChange(context uintptr, reader string) (uint32, []byte, uint32) {
	state := readerState{name: cString(reader)}
	result := call(n.getStatusChange, context, 0, uintptr(unsafe.Pointer(&state)), 1)
	return uint32(state.event), state.atr.first(state.atrLength), result
}

func (n *native) Connect(context uintptr, reader string, share, protocols uint32) (card uintptr, result uint32) {
	var active dword
	result = call(n.connect, context, uintptr(unsafe.Pointer(cString(reader))), uintptr(share), uintptr(protocols),
		uintptr(unsafe.Pointer(&card)), uintptr(unsafe.Pointer(&active)))
	return card, result
}

func (n *native) Reconnect(card uintptr, share, protocols, action uint32) (uint32, uint32) {
	var active dword
	result := call(n.reconnect, card, uintptr(share), uintptr(protocols), uintptr(action), uintptr(unsafe.Pointer(&active)))
	return uint32(active), result
}

func (n *native) BeginTransaction(card uintptr) uint32 { return call(n.begin, card) }

func (n *native) EndTransaction(card uintptr, action uint32) uint32 {
	return call(n.end, card, uintptr(action))
}

// Status asks for everything, as not every library accepts a null pointer.
func (n *native) Status(card uintptr) ([]byte, uint32) {
	var names [1024]char
	var atr atrBuffer
	var state, protocol dword
	namesLength, atrLength := dword(len(names)), dword(len(atr))
	result := call(n.status, card, uintptr(unsafe.Pointer(&names)), uintptr(unsafe.Pointer(&namesLength)),
		uintptr(unsafe.Pointer(&state)), uintptr(unsafe.Pointer(&protocol)),
		uintptr(unsafe.Pointer(&atr)), uintptr(unsafe.Pointer(&atrLength)))
	return atr.first(atrLength), result
}

func (n *native) Transmit(card uintptr, protocol uint32, command []byte) ([]byte, uint32) {
	send := ioRequest{dword(protocol), dword(unsafe.Sizeof(ioRequest{}))}
	response, length := make([]byte, iso7816.MaxResponse), dword(iso7816.MaxResponse)
	result := call(n.transmit, card, uintptr(unsafe.Pointer(&send)), uintptr(unsafe.Pointer(&command[0])), uintptr(len(command)),
		0, uintptr(unsafe.Pointer(&response[0])), uintptr(unsafe.Pointer(&length)))
	return slices.Clone(response[:min(length, iso7816.MaxResponse)]), result
}

func (n *native) Disconnect(card uintptr, action uint32) uint32 {
	return call(n.disconnect, card, uintptr(action))
}
