package remote

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"syscall"
	"time"

	"scardgw/internal/oserr"
	"scardgw/internal/pemfile"
	"scardgw/scard"
)

const (
	// DefaultAddr is where a gateway listens unless it is told otherwise.
	DefaultAddr = "127.0.0.1:9100"
	// DefaultTimeout is above a gateway's default command time-out.
	DefaultTimeout = 90 * time.Second
)

// Options say how to reach a gateway. Errors name the fields by their flags.
type Options struct {
	Addr    string        // HOST:PORT, or HOST for port 9100
	Timeout time.Duration // for each reply
	TLS     bool          // implied by any of the following
	// CAFile replaces the system's authorities. KeyFile may be left out if
	// CertFile holds the key too.
	CAFile, CertFile, KeyFile, ServerName string
}

// Dial connects to a gateway. A failure wraps [ErrBadOption] or [ErrConnect].
func Dial(ctx context.Context, o Options) (*Session, error) {
	addr, config, err := o.resolve()
	if err != nil {
		return nil, &kindError{ErrBadOption, err}
	}
	bounded, cancel := context.WithTimeout(ctx, o.Timeout)
	defer cancel()
	client, err := scard.Dial(bounded, addr, config)
	if err != nil {
		if ctx.Err() != nil {
			return nil, ErrInterrupted
		}
		return nil, connectError(addr, err, config != nil)
	}
	return NewSession(client, addr, o.Timeout), nil
}

// Check reports the [ErrBadOption] that [Dial] would, without connecting.
func (o Options) Check() error {
	if _, _, err := o.resolve(); err != nil {
		return &kindError{ErrBadOption, err}
	}
	return nil
}

func (o Options) resolve() (addr string, config *tls.Config, err error) {
	if o.Timeout <= 0 {
		return "", nil, errors.New("--timeout must be more than zero")
	}
	addr, err = Address("--addr", o.Addr, DefaultAddr)
	if err != nil {
		return "", nil, err
	}
	if o.TLS || o.CAFile+o.CertFile+o.KeyFile+o.ServerName != "" {
		config, err = o.tlsConfig()
	}
	return addr, config, err
}

// Address reads a flag's HOST:PORT. A host alone gets the port of the flag's default.
func Address(flag, addr, byDefault string) (string, error) {
	addr = strings.TrimSpace(addr)
	host, port, err := net.SplitHostPort(addr)
	if err != nil {
		host = strings.Trim(addr, "[]")
		_, port, _ = net.SplitHostPort(byDefault)
	}
	_, digitsErr := strconv.Atoi(host) // a port without a host
	n, portErr := strconv.ParseUint(port, 10, 16)
	hasHost := addr != "" && !strings.ContainsAny(addr, "/ ") && digitsErr != nil
	if !hasHost || portErr != nil || n == 0 {
		return "", fmt.Errorf("%s %q is not HOST or HOST:PORT, such as %s", flag, addr, byDefault)
	}
	return net.JoinHostPort(host, port), nil
}

func (o Options) tlsConfig() (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: o.ServerName}
	if o.CAFile != "" {
		file, err := pemfile.Read(o.CAFile)
		if err == nil {
			config.RootCAs, err = file.Authorities()
		}
		if err != nil {
			return nil, fmt.Errorf("--tls-ca: %w", err)
		}
	}
	if o.CertFile == "" {
		if o.KeyFile != "" {
			return nil, errors.New("--tls-key needs --tls-cert")
		}
		return config, nil
	}
	cert, err := pemfile.Read(o.CertFile)
	if err != nil {
		return nil, fmt.Errorf("--tls-cert: %w", err)
	}
	key := cert
	if o.KeyFile != "" {
		key, err = pemfile.Read(o.KeyFile)
		if err != nil {
			return nil, fmt.Errorf("--tls-key: %w", err)
		}
	}
	pair, err := pemfile.KeyPair(cert, key)
	if err != nil {
		return nil, fmt.Errorf("--tls-cert and --tls-key: %w", err)
	}
	config.Certificates = []tls.Certificate{pair}
	return config, nil
}

// connectError adds what to try next.
func connectError(addr string, err error, withTLS bool) error {
	op, _ := errors.AsType[*net.OpError](err)
	var hint string
	switch {
	case is[*net.DNSError](err):
		hint = "check the host name in --addr"
	case oserr.Is(err, syscall.ECONNRESET) && !withTLS:
		hint = "the gateway turned this client away; check its --allow and --max-connections"
	case op != nil && op.Op == "dial":
		err = op.Err
		hint = "is `scardgw serve` running there? --addr names another gateway"
	case is[x509.UnknownAuthorityError](err):
		hint = "give the authority that signed the gateway's certificate with --tls-ca"
	case is[x509.HostnameError](err):
		hint = "give a name from the gateway's certificate with --tls-server-name"
	case is[*tls.CertificateVerificationError](err):
		hint = "check the gateway's certificate and this machine's clock"
	case isAlert(err):
		hint = "if the gateway asks for a client certificate, give one that it trusts with --tls-cert and --tls-key"
	case withTLS:
		hint = "does the gateway use TLS, and does its --allow list admit this machine?"
	default:
		hint = "check --addr"
	}
	return fmt.Errorf("%w to %s: %w; %s", ErrConnect, addr, err, hint)
}

// isAlert reports whether the other end sent a TLS alert, which has no type.
func isAlert(err error) bool {
	op, ok := errors.AsType[*net.OpError](err)
	return ok && op.Op == "remote error"
}

func is[E error](err error) bool {
	_, ok := errors.AsType[E](err)
	return ok
}
