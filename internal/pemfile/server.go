package pemfile

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"
)

const (
	// checkEvery is how often the files are read while no client connects.
	checkEvery = time.Minute
	warnEvery  = 24 * time.Hour
	// A certificate is expiring in its last two weeks, or in the last fifth of a
	// shorter life.
	expiringFor, expiringPart = 14 * 24 * time.Hour, 5
)

// Server is the TLS side of a listener. It reads its files again for each
// handshake, and keeps the last good ones while those are half written.
type Server struct {
	certPath, keyPath, clientCAPath string

	mu      sync.Mutex
	files   serverFiles
	config  *tls.Config
	expiry  Expiry
	failure string // of the last reading, so that it is logged once
}

type serverFiles struct{ cert, key, clientCA File }

// Expiry is when the first of a server's files stops working.
type Expiry struct {
	Path         string
	At, WarnFrom time.Time
}

// Problem is an error if the certificate has expired or is about to.
func (e Expiry) Problem() error {
	switch now, when := time.Now(), e.At.Format("2006-01-02 15:04 MST"); {
	case now.After(e.At):
		return fmt.Errorf("the certificate %s expired on %s", e.Path, when)
	case now.After(e.WarnFrom):
		return fmt.Errorf("the certificate %s expires on %s", e.Path, when)
	}
	return nil
}

func expiryOf(cert *x509.Certificate, file File) Expiry {
	notice := min(expiringFor, cert.NotAfter.Sub(cert.NotBefore)/expiringPart)
	return Expiry{file.path, cert.NotAfter, cert.NotAfter.Add(-notice)}
}

// LoadServer reads the files. With a clientCAPath, every client needs a
// certificate that one of its authorities has signed.
func LoadServer(certPath, keyPath, clientCAPath string) (*Server, error) {
	s := &Server{certPath: certPath, keyPath: keyPath, clientCAPath: clientCAPath}
	if _, err := s.load(); err != nil {
		return nil, err
	}
	return s, nil
}

// reread returns a file as it is now. A pipe can be read only once.
func reread(path string, before File) (File, error) {
	if info, err := os.Stat(path); err == nil && before.path != "" && !info.Mode().IsRegular() {
		return before, nil
	}
	return Read(path)
}

func (s *Server) read() (files serverFiles, err error) {
	files.cert, err = reread(s.certPath, s.files.cert)
	if err != nil {
		return files, fmt.Errorf("reading the TLS certificate: %w", err)
	}
	files.key, err = reread(s.keyPath, s.files.key)
	if err != nil {
		return files, fmt.Errorf("reading the TLS key: %w", err)
	}
	if s.clientCAPath == "" {
		return files, nil
	}
	files.clientCA, err = reread(s.clientCAPath, s.files.clientCA)
	if err != nil {
		return files, fmt.Errorf("reading the client CA: %w", err)
	}
	return files, nil
}

func (s *Server) load() (changed bool, err error) {
	files, err := s.read()
	if err != nil || files == s.files {
		return false, err
	}
	pair, err := KeyPair(files.cert, files.key)
	if err != nil {
		return false, err
	}
	// A client that only sends would leave a TLS 1.3 ticket unread, which turns its close
	// into a reset. With a ticket, a client could also outlast the withdrawal of its authority.
	config := &tls.Config{Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12, SessionTicketsDisabled: true}
	expiry := expiryOf(pair.Leaf, files.cert)
	if s.clientCAPath != "" {
		config.ClientCAs, err = files.clientCA.Authorities()
		if err != nil {
			return false, fmt.Errorf("reading the client CA: %w", err)
		}
		config.ClientAuth = tls.RequireAndVerifyClientCert
		if last := files.clientCA.longestValid(); last.NotAfter.Before(expiry.At) {
			expiry = expiryOf(last, files.clientCA)
		}
	}
	s.files, s.config, s.expiry = files, config, expiry
	return true, nil
}

// refresh takes up changed files, and returns the configuration to use.
func (s *Server) refresh(log *slog.Logger) *tls.Config {
	s.mu.Lock()
	defer s.mu.Unlock()
	changed, err := s.load()
	switch {
	case err != nil && err.Error() != s.failure:
		s.failure = err.Error()
		log.Warn("the changed TLS files cannot be used, so the old ones stay", "cause", err)
	case err == nil:
		s.failure = ""
	}
	if changed {
		log.Info("TLS files read again", "expires", s.expiry.At)
	}
	return s.config
}

// Config returns a configuration that follows the files. Nil has none.
func (s *Server) Config(log *slog.Logger) *tls.Config {
	if s == nil {
		return nil
	}
	config := s.refresh(log).Clone()
	config.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) { return s.refresh(log), nil }
	return config
}

// Expiry returns that of the files in use.
func (s *Server) Expiry() Expiry {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.expiry
}

// Watch reports the expiry time until ctx ends, and warns once a day when it is near.
func (s *Server) Watch(ctx context.Context, log *slog.Logger, report func(time.Time)) {
	var warnedOf string
	var warnedAt time.Time
	for {
		s.refresh(log)
		expiry := s.Expiry()
		report(expiry.At)
		if err := expiry.Problem(); err != nil && (err.Error() != warnedOf || time.Since(warnedAt) >= warnEvery) {
			log.Warn("a TLS certificate must be renewed", "cause", err)
			warnedOf, warnedAt = err.Error(), time.Now()
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(checkEvery):
		}
	}
}
