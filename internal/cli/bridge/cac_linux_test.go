//go:build interop

package bridge

import (
	"bufio"
	"encoding/hex"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	simcard "scardgw/internal/sim/card"
	"scardgw/internal/testutil/hextest"
	"scardgw/internal/testutil/program"
)

// certificates is how many the card holds, named cert1 and so on.
const certificates = 3

func tool(t *testing.T, name string, args ...string) string {
	t.Helper()
	return program.Output(t, exec.Command(name, args...))
}

// newKeyStore makes an NSS database whose certificates take many reads each.
func newKeyStore(t *testing.T) (dir string) {
	dir = t.TempDir()
	noise := filepath.Join(dir, "noise")
	require.NoError(t, os.WriteFile(noise, []byte(strings.Repeat("noise", 20)), 0o600))
	tool(t, "certutil", "-N", "-d", "sql:"+dir, "--empty-password")
	var hosts []string
	for n := 1; n <= certificates; n++ {
		for range 30 {
			hosts = append(hosts, fmt.Sprintf("host%d.bridge.example", len(hosts)))
		}
		tool(t, "certutil", "-S", "-d", "sql:"+dir, "-z", noise, "-x", "-t", "CT,C,C", "-g", "2048", "-m", fmt.Sprint(n),
			"-n", fmt.Sprint("cert", n), "-s", fmt.Sprint("CN=test", n),
			"--keyUsage", "digitalSignature,keyEncipherment", "-8", strings.Join(hosts, ","))
	}
	return dir
}

// cac is Debian's libcacard, in a process of its own.
type cac struct{ ask func(line string) []byte }

func startCAC(t *testing.T, keyStore string) cac {
	cmd := exec.CommandContext(t.Context(), "/usr/bin/python3", "testdata/cac.py", keyStore)
	cmd.Stderr = os.Stderr
	in, err := cmd.StdinPipe()
	require.NoError(t, err)
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the status is that of the kill
	answers := bufio.NewReader(out)
	return cac{func(line string) []byte {
		_, _ = fmt.Fprintln(in, line)
		answer, err := answers.ReadString('\n')
		if err != nil {
			assert.Error(t, t.Context().Err(), "libcacard has ended")
			return []byte{0x6F, 0x00}
		}
		return hextest.Bytes(strings.TrimSpace(answer))
	}}
}

func (c cac) PowerOff()     {}
func (c cac) Reset() []byte { return c.ask("reset") }

func (c cac) Exchange(command []byte) ([]byte, error) { return c.ask(hex.EncodeToString(command)), nil }

// onContacts puts the application on a simulated chip, which speaks T=0 or T=1.
func (c cac) onContacts(atr []byte) (chip *simcard.Processor) {
	var resets int
	chip = simcard.New(simcard.Config{ATR: atr, TakesData: []byte{0xA4, 0x52, 0x42, 0x20, 0xCB}, App: func(apdu []byte) []byte {
		if resets != chip.Resets() {
			resets = chip.Resets()
			c.Reset()
		}
		response, _ := c.Exchange(apdu)
		// Under T=0 the chip serves GET RESPONSE itself, so it needs the whole response.
		for n := len(response) - 2; chip.Params().Protocol == 0 && response[n] == 0x61; n = len(response) - 2 {
			more, _ := c.Exchange([]byte{0x00, 0xC0, 0x00, 0x00, response[n+1]})
			response = append(response[:n], more...)
		}
		return response
	}})
	return chip
}
