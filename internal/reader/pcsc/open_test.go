package pcsc

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/fault"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/testutil/sim/pcscd"
)

func TestChoiceOfReader(t *testing.T) {
	readers := []string{"Gemalto PC Twin 00 00", "Zwölf Reader Pro", "Zwölf Reader", "Odd\n\x1b[2J"}
	atDeskWith(t, pcscd.Options{Readers: readers}, func() sim.Card { return nil }, func(t *testing.T, d *desk) {
		opts := d.options()
		for name, want := range map[string]string{
			"":             `"Gemalto PC Twin 00 00"`,
			" pc TWIN ":    `"Gemalto PC Twin 00 00"`,
			"ZWÖLF":        `"Zwölf Reader Pro"`,
			"zwölf reader": `"Zwölf Reader"`,
			"odd":          `"Odd\n\x1b[2J"`,
		} {
			opts = named(opts.System, name)
			assert.Equal(t, "PC/SC reader "+want, open(t, opts).reader.String())
		}

		opts = named(opts.System, "omnikey")
		_, err := Open(t.Context(), opts)
		assert.ErrorIs(t, err, fault.ErrUnreachable)
		assert.ErrorContains(t, err, `contains "omnikey"; the PC/SC service has ["Gemalto PC Twin 00 00" "Zwölf Reader Pro" "Zwölf Reader" "Odd\n\x1b[2J"]`)

		listed, err := List(t.Context(), opts.System)
		require.NoError(t, err)
		assert.Equal(t, readers, listed)
	})
}

func TestServiceThatIsSlowToStart(t *testing.T) {
	for _, b := range backEnds {
		synctest.Test(t, func(t *testing.T) {
			start := time.Now()
			d := newDesk(t, b, pcscd.Options{StartTime: 5 * time.Second}, card.New(t0Card))
			assert.Equal(t, 5*time.Second, time.Since(start), b.name)
			assert.Equal(t, "3B021450", d.reset())
		})
	}
}
