package towitoko_test

import (
	"context"
	"fmt"
	"log"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.bug.st/serial"

	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chipdrive"
	"scardgw/towitoko"
)

func openOn(t *testing.T, line *sim.Line, allow ...towitoko.Model) (*sim.Port, *towitoko.Reader, error) {
	port, err := line.Open()
	require.NoError(t, err)
	reader, err := towitoko.Open(t.Context(), port, allow...)
	return port, reader, err
}

func TestOtherModelsNeedPermission(t *testing.T) {
	for _, model := range []towitoko.Model{towitoko.Extern, towitoko.Twin, towitoko.Intern, towitoko.KartenZwerg, towitoko.KartenZwerg2, 0x99} {
		synctest.Test(t, func(t *testing.T) {
			line := sim.NewLine(chipdrive.New(chipdrive.Config{Model: byte(model)}), sim.Options{Paced: true})
			start := time.Now()
			port, _, err := openOn(t, line)
			require.ErrorIs(t, err, towitoko.ErrWrongReader)
			require.ErrorContains(t, err, model.String())
			require.Less(t, time.Since(start), 3*time.Second)
			require.NoError(t, port.Close())

			_, reader, err := openOn(t, line, model)
			require.NoError(t, err)
			require.Contains(t, reader.String(), model.String())
			_, err = reader.Slot(1)
			require.Equal(t, model == towitoko.Twin, err == nil, model)
		})
	}
}

func TestFindsAReaderThatWasLeftBehind(t *testing.T) {
	for _, rate := range []int{9600, 14400, 19200, 28800, 38400, 57600, 115200} {
		for _, left := range []string{"idle", "odd", "talking"} {
			t.Run(fmt.Sprint(rate, left), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					device := chipdrive.New(chipdrive.Config{})
					line := sim.NewLine(device, sim.Options{Paced: true, Burst: sim.USBBurst})
					port, reader, err := openOn(t, line)
					require.NoError(t, err)
					slot, err := reader.Slot(0)
					require.NoError(t, err)
					require.NoError(t, slot.Reset(t.Context(), false, left == "odd"))
					require.NoError(t, slot.SetRate(t.Context(), rate))
					if left != "idle" {
						require.NoError(t, slot.Send(t.Context(), []byte{0}, 0))
					}
					require.NoError(t, port.Close()) // as a killed program does

					start := time.Now()
					_, _, err = openOn(t, line)
					require.NoError(t, err)
					require.Equal(t, serial.EvenParity, device.Framing().Parity)
					require.Equal(t, 9600, device.Framing().Baud)
					if left == "idle" {
						require.Less(t, time.Since(start), 2200*time.Millisecond)
					}
				})
			})
		}
	}
}

func TestTwinSlotsKeepTheirOwnSettings(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		line := sim.NewLine(chipdrive.New(chipdrive.Config{Model: chipdrive.Twin}), sim.Options{Paced: true})
		atrs := [][]byte{{0x3F, 0x00}, {0x3B, 0x90, 0x13, 0x10, 0x00}} // inverse; fixed at 38400
		_, reader, err := openOn(t, line, towitoko.Twin)
		require.NoError(t, err)
		var slots []*towitoko.Slot
		expect := func(slot *towitoko.Slot, want []byte) {
			got := make([]byte, len(want))
			_, err := slot.Receive(t.Context(), got, time.Second)
			require.NoError(t, err)
			require.Equal(t, want, got)
		}
		for i, atr := range atrs {
			line.Insert(i, card.New(card.Config{ATR: atr}))
			slot, err := reader.Slot(i)
			require.NoError(t, err)
			require.NoError(t, slot.SetPower(t.Context(), true))
			require.NoError(t, slot.Reset(t.Context(), false, i == 0))
			expect(slot, atr)
			slots = append(slots, slot)
		}
		require.NoError(t, slots[1].SetRate(t.Context(), 38400))
		for round := range byte(2) {
			for _, slot := range slots {
				require.NoError(t, slot.Send(t.Context(), []byte{0x80, 0x30, 0, 0, 4}, 0))
				expect(slot, []byte{0x30, 0, 0, 0, round + 1, 0x90, 0})
			}
		}
	})
}

func Example() {
	// With hardware, the port comes from serial.Open of go.bug.st/serial.
	line := sim.NewLine(chipdrive.New(chipdrive.Config{}), sim.Options{})
	port, err := line.Open()
	if err != nil {
		log.Fatal(err)
	}

	ctx := context.Background()
	reader, err := towitoko.Open(ctx, port)
	if err != nil {
		log.Fatal(err)
	}
	defer reader.Close()
	slot, _ := reader.Slot(0)
	present, _, err := slot.Status(ctx)
	fmt.Println(reader, "- card:", present, "- error:", err)
	// Output: CHIPDRIVE micro, firmware 43 - card: false - error: <nil>
}
