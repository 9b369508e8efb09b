package engine_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	simdrive "scardgw/internal/sim/chipdrive"
	"scardgw/internal/testutil/hextest"
	"scardgw/towitoko"
)

// echoChip is a caller's own memory card driver.
type echoChip struct{}

func (echoChip) Reset(context.Context) ([]byte, error) { return hextest.Bytes(sleHeader), nil }

func (echoChip) Transmit(_ context.Context, apdu []byte) ([]byte, error) {
	return append(apdu, 0x90, 0x00), nil
}

func TestAdaptMakesASlotOfContacts(t *testing.T) {
	for name, tc := range map[string]struct {
		cardATR, atr, response string
		baud                   int
	}{
		"T=0":                 {t0ATR, t0ATR, serialNumber, 9600},
		"T=1, up to MaxBaud":  {fastATR, fastATR, serialNumber, 38400},
		"mute, so for Memory": {"", sleHeader, getSerial + "9000", 9600},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ctx := t.Context()
				drive := simdrive.New(simdrive.Config{})
				line := sim.NewLine(drive, sim.Options{Paced: true})
				port, err := line.Open()
				require.NoError(t, err)
				reader, err := towitoko.Open(ctx, port)
				require.NoError(t, err)
				defer reader.Close()
				contacts, err := reader.Slot(0)
				require.NoError(t, err)
				slot := engine.Adapt(contacts, engine.AdaptOptions{MaxBaud: 38400, Memory: echoChip{}})
				requireStatus := func(want engine.Presence) {
					got, err := slot.Status(ctx)
					require.NoError(t, err)
					require.Equal(t, want, got)
				}

				requireStatus(engine.NoCard)
				line.Insert(0, card.New(card.Config{ATR: hextest.Bytes(tc.cardATR)}))
				requireStatus(engine.NewCard)
				atr, err := slot.Reset(ctx, time.Now().Add(3*time.Second))
				require.NoError(t, err)
				require.Equal(t, hextest.Bytes(tc.atr), atr)
				requireStatus(engine.SameCard)
				response, err := slot.Transmit(ctx, hextest.Bytes(getSerial))
				require.NoError(t, err)
				require.Equal(t, hextest.Bytes(tc.response), response)
				require.Equal(t, tc.baud, drive.Framing().Baud)

				require.NoError(t, slot.PowerOff(ctx))
				_, err = slot.Transmit(ctx, hextest.Bytes(getSerial))
				require.ErrorIs(t, err, engine.ErrNotSent)
			})
		})
	}
}
