package parport

import (
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"scardgw/engine"
)

// kernel stands in for ppdev, with the numbers of x86 and ARM.
type kernel struct {
	refusals map[uint32]error
	requests []uint32
	controls []byte
	isClosed bool
}

func (k *kernel) open(t *testing.T) *ppdev {
	if arch := runtime.GOARCH; arch != "amd64" && arch != "386" && arch != "arm64" && arch != "arm" {
		t.Skip("the requests have other numbers on", arch)
	}
	return &ppdev{ioctl: k.ioctl, close: func() error { k.isClosed = true; return nil }}
}

func (k *kernel) ioctl(request uint32, arg *argument) error {
	k.requests = append(k.requests, request)
	switch request {
	case 0x40017084:
		k.controls = append(k.controls, *arg.asByte())
	case 0x80017081:
		*arg.asByte() = 0x7F
	case 0x80047093:
		arg.value = 0
	}
	return k.refusals[request]
}

func TestPortIsClaimedAloneAndLeftOff(t *testing.T) {
	k := new(kernel)
	port := k.open(t)
	require.NoError(t, port.claim())
	slot, err := Open(port, Options{Wait: func(time.Duration) {}})
	require.NoError(t, err)
	presence, err := slot.Status(t.Context())
	require.NoError(t, err)
	require.Equal(t, engine.NewCard, presence)
	require.NoError(t, slot.Close())
	require.Equal(t, []uint32{0x708F, 0x708B, 0x40017084, 0x80017081, 0x80047093, 0x40017084, 0x708C}, k.requests)
	require.Equal(t, []byte{0x0D, 0x0D}, k.controls)
	require.True(t, k.isClosed)
}

func TestRefusedClaim(t *testing.T) {
	for errno, want := range map[error]error{unix.ENXIO: ErrClaimed, unix.ENOTTY: ErrNotParport, unix.ENOMEM: unix.ENOMEM} {
		k := &kernel{refusals: map[uint32]error{0x708B: errno}}
		require.ErrorIs(t, k.open(t).claim(), want)
		require.Empty(t, k.controls)
		require.True(t, k.isClosed)
	}
}

func TestOpenPortOnOtherFiles(t *testing.T) {
	path := filepath.Join(t.TempDir(), "port")
	_, err := OpenPort(path)
	require.ErrorIs(t, err, fs.ErrNotExist)
	require.NoError(t, os.WriteFile(path, nil, 0o600))
	_, err = OpenPort(path)
	require.ErrorIs(t, err, ErrNotParport)
}
