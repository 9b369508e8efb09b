package discovery

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"net"
	"net/netip"
	"strings"
)

// The request comes in two forms.
const (
	shortRequest = "\x2E\x2C\x3A\x01\x00\x00"
	longRequest  = shortRequest + "\x00\x01\xA4\xED\x00\x00\x00"
)

func isRequest(b []byte) bool { return string(b) == shortRequest || string(b) == longRequest }

const (
	replySize = 396 // the least that the SDK takes
	// The sub-version that follows stays 0. Later ones add a status port, and the
	// SDK then offers no card reader.
	replyMagic     = "\x3A\x2C\x2E\x04"
	wiredInterface = 1
	languageCPCL   = 2
)

// reply describes a reader as a printer that is online at addr.
func reply(r Reader, addr netip.AddrPort) []byte {
	b := make([]byte, replySize)
	putText := func(at, size int, text string) {
		// A NUL always follows, and a character is never cut in half.
		copy(b[at:], strings.ToValidUTF8(text[:min(len(text), size-1)], ""))
	}
	serialNumber := sha256.Sum256([]byte(r.Name))
	hardware, mask := describeInterface(addr.Addr())

	copy(b, replyMagic)
	putText(8, 5, "ZBR")
	putText(13, 63, r.Name)
	putText(76, 32, "scardgw")
	putText(108, 16, r.Firmware)
	putText(188, 32, strings.ToUpper(hex.EncodeToString(serialNumber[:6])))
	binary.BigEndian.PutUint32(b[320:], wiredInterface)
	copy(b[324:330], hardware)
	copy(b[332:336], addr.Addr().AsSlice())
	copy(b[336:340], mask)
	binary.BigEndian.PutUint16(b[344:], addr.Port())
	binary.BigEndian.PutUint32(b[348:], languageCPCL)
	binary.BigEndian.PutUint32(b[352:], languageCPCL)
	return b
}

// describeInterface returns the MAC address and the mask that go with a local
// IPv4 address. Apps only show them, so they are empty if they cannot be found.
func describeInterface(ip netip.Addr) (net.HardwareAddr, net.IPMask) {
	interfaces, _ := net.Interfaces()
	for _, iface := range interfaces {
		addrs, _ := iface.Addrs()
		for _, addr := range addrs {
			if network, ok := addr.(*net.IPNet); ok && network.IP.Equal(ip.AsSlice()) {
				return iface.HardwareAddr, network.Mask[len(network.Mask)-net.IPv4len:]
			}
		}
	}
	return nil, nil
}
