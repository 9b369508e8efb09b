package engine_test

import (
	"context"
	"fmt"
	"io/fs"
	"log"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/sim"
	"scardgw/internal/sim/chip"
	simdrive "scardgw/internal/sim/chipdrive"
	"scardgw/scard"
	"scardgw/towitoko"
)

// simulatedDevice offers a reader with an SLE4442 on a pseudo-terminal.
func simulatedDevice(model byte) (path string, unplug func()) {
	line := sim.NewLine(simdrive.New(simdrive.Config{Model: model}), sim.Options{})
	line.Insert(0, chip.NewSLE4442())
	pty, err := sim.ServePTY(line, "")
	if err != nil {
		log.Fatal(err)
	}
	return pty.Device(), func() { _ = pty.Close() }
}

func ExampleChipdrive() {
	device, unplug := simulatedDevice(simdrive.Micro) // with hardware, "/dev/ttyUSB0"
	defer unplug()

	e := engine.New(engine.Config{Open: engine.Chipdrive(device, engine.ChipdriveOptions{})})
	defer e.Close()

	client := e.Connect(engine.Peer{Name: "example"})
	defer client.Close()
	readFourBytes := scard.Command{Op: scard.OpData, APDU: []byte{0x00, 0xB0, 0x00, 0x00, 0x04}}
	response, err := client.Do(context.Background(), readFourBytes)
	fmt.Printf("%s: [% X] %v\n", e.State().Reader, response, err)
	// Output: CHIPDRIVE micro, firmware 43: [A2 13 10 91 90 00] <nil>
}

func TestChipdriveFreesThePortWhenItFails(t *testing.T) {
	_, err := engine.Chipdrive(filepath.Join(t.TempDir(), "absent"), engine.ChipdriveOptions{})(t.Context())
	require.ErrorIs(t, err, fs.ErrNotExist)

	device, unplug := simulatedDevice(simdrive.Extern)
	defer unplug()
	allow := []towitoko.Model{towitoko.Extern}
	_, err = engine.Chipdrive(device, engine.ChipdriveOptions{})(t.Context())
	require.ErrorIs(t, err, engine.ErrWrongReader)
	_, err = engine.Chipdrive(device, engine.ChipdriveOptions{Allow: allow, CardType: "gpm103"})(t.Context())
	require.ErrorContains(t, err, "cannot drive a gpm103")
	reader, err := engine.Chipdrive(device, engine.ChipdriveOptions{Allow: allow, CardType: "SLE4442"})(t.Context())
	require.NoError(t, err)
	require.NoError(t, reader.Close())
}
