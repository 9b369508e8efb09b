// Package certs makes certificates for tests.
package certs

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// Certificate is self-signed, so its file also serves as an authority's.
type Certificate struct {
	CertFile, KeyFile string
	PEM               []byte
	Pair              tls.Certificate
}

// New returns a certificate that is valid from now on for a time. It is for
// 127.0.0.1, unless name is a host name with a dot.
func New(tb testing.TB, name string, life time.Duration) Certificate {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(tb, err)
	template := &x509.Certificate{NotBefore: time.Now(), NotAfter: time.Now().Add(life), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	template.Subject.CommonName = name
	if strings.Contains(name, ".") {
		template.DNSNames, template.IPAddresses = []string{name}, nil
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	require.NoError(tb, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	require.NoError(tb, err)
	leaf, err := x509.ParseCertificate(der)
	require.NoError(tb, err)
	c := Certificate{
		PEM:  pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}),
		Pair: tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf},
	}
	c.CertFile = WriteFile(tb, string(c.PEM))
	c.KeyFile = WriteFile(tb, string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})))
	return c
}

// WriteFile returns the path of a new temporary file.
func WriteFile(tb testing.TB, content string) string {
	path := filepath.Join(tb.TempDir(), "file.pem")
	require.NoError(tb, os.WriteFile(path, []byte(content), 0o600))
	return path
}
