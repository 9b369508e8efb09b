package server

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"scardgw/internal/printer"
	"scardgw/internal/textfile"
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
	if len(s.cfg.Allow) == 0 {
		return ip.IsLoopback() || s.cfg.TLS != nil && s.cfg.TLS.ClientAuth == tls.RequireAndVerifyClientCert
	}
	return slices.ContainsFunc(s.cfg.Allow, func(p netip.Prefix) bool {
		const mapping = 96 // bits of ::ffff:0:0
		if p.Addr().Is4In6() && p.Bits() >= mapping {
			p = netip.PrefixFrom(p.Addr().Unmap(), p.Bits()-mapping)
		}
		return p.Contains(ip.WithZone(""))
	})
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

// LoadTLS reads PEM files. With a clientCAFile, every client needs a
// certificate that one of its authorities has signed.
func LoadTLS(certFile, keyFile, clientCAFile string) (*tls.Config, error) {
	cert, err := readPEM(certFile)
	if err != nil {
		return nil, fmt.Errorf("reading the TLS certificate: %w", err)
	}
	key, err := readPEM(keyFile)
	if err != nil {
		return nil, fmt.Errorf("reading the TLS key: %w", err)
	}
	if strings.Contains(string(key), "ENCRYPTED PRIVATE KEY") || strings.Contains(string(key), "4,ENCRYPTED") {
		return nil, fmt.Errorf("the TLS key %s has a passphrase; remove it with \"openssl pkey\"", keyFile)
	}
	pair, err := tls.X509KeyPair(cert, key)
	if err != nil {
		return nil, fmt.Errorf("using the certificate %s with the key %s: %w", certFile, keyFile, err)
	}
	config := &tls.Config{Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12}
	if clientCAFile == "" {
		return config, nil
	}
	authorities, err := readPEM(clientCAFile)
	if err != nil {
		return nil, fmt.Errorf("reading the client CA: %w", err)
	}
	config.ClientAuth, config.ClientCAs = tls.RequireAndVerifyClientCert, x509.NewCertPool()
	if !config.ClientCAs.AppendCertsFromPEM(authorities) {
		return nil, fmt.Errorf("reading the client CA: %s holds no certificate", clientCAFile)
	}
	return config, nil
}

func readPEM(path string) ([]byte, error) {
	const maxPEM = 4 << 20
	text, err := textfile.Read(path, maxPEM)
	if err != nil {
		return nil, fmt.Errorf("%w (a PEM file is needed)", err)
	}
	if block, _ := pem.Decode([]byte(text)); block == nil {
		return nil, fmt.Errorf("%s is not a PEM file: it has no \"-----BEGIN\" block", path)
	}
	return []byte(text), nil
}

// Anyone who can reach a port can cause a refusal, so their log lines are rationed.
const (
	budgetLines  = 20
	budgetPeriod = time.Minute
)

type logBudget struct {
	mu            sync.Mutex
	since         time.Time
	used, skipped int
}

// warn logs unless the period's lines are used up. The next line that is logged
// says how many were left out.
func (b *logBudget) warn(log *slog.Logger, msg string, args ...any) {
	b.mu.Lock()
	if time.Since(b.since) >= budgetPeriod {
		b.since, b.used = time.Now(), 0
	}
	if b.used == budgetLines {
		b.skipped++
		b.mu.Unlock()
		return
	}
	if b.skipped > 0 {
		args = append(args, "lines_skipped", b.skipped)
	}
	b.used, b.skipped = b.used+1, 0
	b.mu.Unlock()
	log.Warn(msg, args...)
}
