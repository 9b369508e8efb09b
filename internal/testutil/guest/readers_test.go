//go:build kernel && linux

package guest

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chipdrive"
	"scardgw/internal/testutil/program"
)

const pcscdSocket = "/run/pcscd/pcscd.comm"

func zebraCard() *card.Processor { return card.New(card.Config{ATR: card.ZebraATR()}) }

// plugChipdrive plugs in an adapter with a CHIPDRIVE that holds a card.
func (m *machine) plugChipdrive(t *testing.T) (*plugged, *ftdi) {
	line := sim.NewLine(chipdrive.New(chipdrive.Config{}), sim.Options{})
	line.Insert(0, zebraCard())
	port, err := line.Open()
	require.NoError(t, err)
	t.Cleanup(line.Unplug)
	adapter := &ftdi{serial: "READER", peer: port}
	p := m.plug(t, adapter)
	go func() {
		buf := make([]byte, 512)
		for {
			n, err := port.Read(buf)
			if n == 0 && err != nil {
				return
			}
			p.do(func() { adapter.receive(buf[:n]...) })
		}
	}()
	return p, adapter
}

// runREADME types the README's example into a shell, and expects what the README shows.
func runREADME(t *testing.T) {
	steps := strings.Split(find(t, "README.md", "(?s)```console(\n.*?)```"), "\n$ ")[1:]
	require.NotEmpty(t, steps)
	for _, step := range steps {
		command, want, _ := strings.Cut(step, "\n")
		require.Equal(t, strings.TrimSpace(want), program.Output(t, exec.Command("timeout", "60", "sh", "-c", command)), command)
	}
}

func (m *machine) serialReader(t *testing.T) {
	p, _ := m.plugChipdrive(t)
	g := serve(t, "--reader", "towitoko:/dev/ttyUSB0")
	g.awaitMetric(cardPresent, 1)
	runREADME(t)
	p.unplug()
	g.awaitMetric(readerUp, 0)
	m.plugChipdrive(t)
	g.awaitMetric(cardPresent, 1)
	runREADME(t)
	t.Log(g.Log())
}
