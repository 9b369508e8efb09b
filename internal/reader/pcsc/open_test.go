package pcsc

import (
	"encoding/binary"
	"errors"
	"net"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/fault"
	"scardgw/internal/sim/pcscd"
)

// The sizes are those of pcsc-lite's C structures.
func TestMessageSizes(t *testing.T) {
	for m, size := range map[message]int{
		&versionMessage{}: 12, &establishMessage{}: 12, &connectMessage{}: 152, &reconnectMessage{}: 24,
		&disconnectMessage{}: 12, &statusMessage{}: 8, &transmitMessage{}: 32, &readerTable{}: 16 * 184,
	} {
		assert.Equal(t, size, binary.Size(m), "%T", m)
	}
}

func TestChoiceOfReader(t *testing.T) {
	d := pcscd.New(pcscd.Options{Readers: []string{"Gemalto PC Twin 00 00", "Zwölf Reader Pro", "Zwölf Reader", "Odd\n\x1b[2J"}})
	defer d.Close()
	for name, want := range map[string]string{
		"":             `"Gemalto PC Twin 00 00"`,
		" pc TWIN ":    `"Gemalto PC Twin 00 00"`,
		"ZWÖLF":        `"Zwölf Reader Pro"`,
		"zwölf reader": `"Zwölf Reader"`,
		"odd":          `"Odd\n\x1b[2J"`,
	} {
		assert.Equal(t, "PC/SC reader "+want, open(t, Options{Name: name, Dial: d.Dial}).reader.String())
	}

	_, err := Open(t.Context(), Options{Name: "omnikey", Dial: d.Dial})
	assert.ErrorIs(t, err, fault.ErrUnreachable)
	assert.ErrorContains(t, err, `contains "omnikey"; pcscd has ["Gemalto PC Twin 00 00" "Zwölf Reader Pro" "Zwölf Reader" "Odd\n\x1b[2J"]`)
}

func TestDaemons(t *testing.T) {
	for want, opts := range map[string]pcscd.Options{
		"":                          {Minor: 5},
		"pcscd speaks protocol 4.2": {Minor: 2},
		"pcscd speaks protocol 4.9": {Minor: 9},
		"pcscd has no readers":      {Readers: []string{}},
	} {
		d := pcscd.New(opts)
		if _, err := Open(t.Context(), Options{Dial: d.Dial}); want == "" {
			assert.NoError(t, err)
		} else {
			assert.ErrorIs(t, err, fault.ErrUnreachable)
			assert.ErrorContains(t, err, want)
		}
		d.Close()
	}
}

func TestOtherSystemsAreUnsupported(t *testing.T) {
	assert.NoError(t, checkSystem("linux"))
	assert.ErrorIs(t, checkSystem("windows"), errors.ErrUnsupported)
	assert.ErrorContains(t, checkSystem("darwin"), "Linux")
}

func TestSocket(t *testing.T) {
	t.Setenv("PCSCLITE_CSOCK_NAME", "")
	assert.Equal(t, "/run/pcscd/pcscd.comm", Options{}.socket())

	path := filepath.Join(t.TempDir(), "s")
	t.Setenv("PCSCLITE_CSOCK_NAME", path)
	assert.Equal(t, "mine", Options{Socket: "mine"}.socket())
	_, err := Open(t.Context(), Options{})
	if CheckSystem() != nil {
		assert.ErrorIs(t, err, errors.ErrUnsupported)
		return
	}
	assert.ErrorIs(t, err, fault.ErrUnreachable)
	assert.ErrorContains(t, err, path)

	listener, err := net.Listen("unix", path)
	require.NoError(t, err)
	defer listener.Close()
	d := pcscd.New(pcscd.Options{})
	defer d.Close()
	go func() {
		if conn, err := listener.Accept(); err == nil {
			_ = d.Attach(conn) // a failure shows in Open
		}
	}()
	assert.NoError(t, open(t, Options{}).reader.Close())
}
