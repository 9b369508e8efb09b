package server

import (
	"crypto/sha256"
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"

	"scardgw/internal/allowlist"
	"scardgw/internal/printer"
)

// DefaultMaxConnections keeps descriptors below the 1024 that serial ports need.
const DefaultMaxConnections = 256

// Limit caps the connections, and the memory for print jobs, of all the servers
// that share it.
type Limit struct {
	slots       chan struct{}
	printMemory printer.Memory
}

// NewLimit returns a limit of n connections.
func NewLimit(n int) *Limit { return &Limit{slots: make(chan struct{}, n)} }

func (l *Limit) take() bool {
	select {
	case l.slots <- struct{}{}:
		return true
	default:
		return false
	}
}

func (l *Limit) give()     { <-l.slots }
func (l *Limit) size() int { return cap(l.slots) }

// remoteIP returns the peer's address, which is invalid if it has none.
func remoteIP(conn net.Conn) netip.Addr {
	addr, _ := conn.RemoteAddr().(*net.TCPAddr)
	return addr.AddrPort().Addr().Unmap()
}

func (s *Server) allows(ip netip.Addr) bool {
	needsCertificate := s.cfg.TLS != nil && s.cfg.TLS.ClientAuth == tls.RequireAndVerifyClientCert
	if needsCertificate && len(s.cfg.Allow) == 0 {
		return true
	}
	return allowlist.Admits(s.cfg.Allow, ip)
}

// identity is what connections have in common that may share a session.
func identity(conn net.Conn) string {
	if secure, ok := conn.(*tls.Conn); ok {
		if certs := secure.ConnectionState().PeerCertificates; len(certs) > 0 {
			return fmt.Sprintf("sha256:%x", sha256.Sum256(certs[0].Raw))
		}
	}
	if ip := remoteIP(conn); ip.IsValid() {
		return ip.String()
	}
	return ""
}
