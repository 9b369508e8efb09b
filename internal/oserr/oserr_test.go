package oserr_test

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/oserr"
)

func TestAPortInUse(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer l.Close()
	_, err = net.Listen("tcp", l.Addr().String())
	assert.True(t, oserr.Is(fmt.Errorf("wrapped: %w", err), syscall.EADDRINUSE), err)
	assert.False(t, oserr.Is(err, syscall.ECONNRESET))
	assert.False(t, oserr.Is(nil, syscall.EADDRINUSE))
}

func TestTheWindowsProgramLooksForNoUnixErrorByItself(t *testing.T) {
	const ownFiles = `{{if and .Module .Module.Main}}{{range .GoFiles}}{{$.Dir}}/{{.}}{{"\n"}}{{end}}{{end}}`
	list := exec.Command("go", "list", "-deps", "-f", ownFiles, "scardgw/cmd/scardgw")
	list.Env = append(os.Environ(), "GOOS=windows", "GOARCH=amd64")
	paths, err := list.Output()
	require.NoError(t, err)
	require.Contains(t, string(paths), "oserr_windows.go")
	directTest := regexp.MustCompile(`(errors\.Is\([^()]*, |[=!]= |case )syscall\.E[A-Z0-9]+\b`)
	for path := range strings.Lines(string(paths)) {
		text, err := os.ReadFile(strings.TrimSpace(path))
		require.NoError(t, err)
		assert.Empty(t, directTest.FindString(string(text)), "use oserr.Is in %s", path)
	}
}
