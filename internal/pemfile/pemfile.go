// Package pemfile reads the certificates and keys of TLS from PEM files.
package pemfile

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"strings"

	"scardgw/internal/textfile"
)

const maxSize = 4 << 20

// File is a PEM file's text, and where it came from.
type File struct{ path, text string }

// Read reads a file that holds at least one PEM block.
func Read(path string) (File, error) {
	text, err := textfile.Read(path, maxSize)
	if err != nil {
		return File{}, fmt.Errorf("%w (a PEM file is needed)", err)
	}
	if block, _ := pem.Decode([]byte(text)); block == nil {
		return File{}, fmt.Errorf("%s is not a PEM file: it has no \"-----BEGIN\" block", path)
	}
	return File{path, text}, nil
}

// KeyPair joins a certificate chain and its key, which may be the same file.
func KeyPair(cert, key File) (tls.Certificate, error) {
	if strings.Contains(key.text, "ENCRYPTED PRIVATE KEY") || strings.Contains(key.text, "4,ENCRYPTED") {
		return tls.Certificate{}, fmt.Errorf("the TLS key %s has a passphrase; remove it with \"openssl pkey\"", key.path)
	}
	pair, err := tls.X509KeyPair([]byte(cert.text), []byte(key.text))
	if err != nil {
		return pair, fmt.Errorf("using the certificate %s with the key %s: %w", cert.path, key.path, err)
	}
	return pair, nil
}

// Authorities returns the file's certificates as a pool.
func (f File) Authorities() (*x509.CertPool, error) {
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM([]byte(f.text)) {
		return nil, fmt.Errorf("%s holds no PEM certificate", f.path)
	}
	return pool, nil
}

// longestValid returns the file's certificate that expires last, or nil.
func (f File) longestValid() (last *x509.Certificate) {
	for block, rest := pem.Decode([]byte(f.text)); block != nil; block, rest = pem.Decode(rest) {
		cert, err := x509.ParseCertificate(block.Bytes)
		if err == nil && (last == nil || cert.NotAfter.After(last.NotAfter)) {
			last = cert
		}
	}
	return last
}
