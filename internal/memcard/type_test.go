package memcard_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/fault"
	"scardgw/internal/memcard"
	"scardgw/internal/sim"
	"scardgw/internal/sim/chip"
	"scardgw/internal/testutil/hextest"
)

// chipBus drives a simulated chip with no reader between, and counts its calls.
type chipBus struct {
	card       sim.Card
	calls      int
	lostWrites int // how many of the next writes go nowhere
}

func (b *chipBus) PowerUp(ctx context.Context) (header [memcard.HeaderSize]byte, err error) {
	b.card.PowerOff()
	err = b.Read(ctx, memcard.Stream, 0, header[:])
	return header, err
}

func (b *chipBus) Restart(ctx context.Context) error {
	_, err := b.PowerUp(ctx)
	return err
}

func addressI2C(c *chip.I2C, area memcard.Area, addr int, data ...byte) bool {
	head := []byte{0xA0 | byte(addr>>8)<<1, byte(addr)}
	if area == memcard.LargeI2C {
		head = []byte{0xA0, byte(addr >> 8), byte(addr)}
	}
	c.Start()
	return !slices.ContainsFunc(append(head, data...), func(b byte) bool { return !c.Send(b) })
}

func (b *chipBus) Read(_ context.Context, area memcard.Area, addr int, p []byte) error {
	b.calls++
	copy(p, chip.Blank(len(p)))
	if c, ok := b.card.(chip.Synchronous); ok && area == memcard.Stream {
		copy(p, c.SyncReset())
	}
	switch c := b.card.(type) {
	case *chip.TwoWire:
		control := map[memcard.Area]byte{memcard.TwoWire: 0x30, memcard.TwoWireSecurity: 0x31}[area]
		copy(p, c.Command(control, byte(addr), 0))
	case *chip.ThreeWire:
		if area == memcard.ThreeWire {
			copy(p, c.Command(byte(addr>>8)<<6|0x0E, byte(addr), 0))
		}
	}
	if area != memcard.SmallI2C && area != memcard.LargeI2C {
		return nil
	}
	c, ok := b.card.(*chip.I2C)
	if !ok || !addressI2C(c, area, addr) {
		return memcard.ErrNoAnswer
	}
	c.Start()
	c.Send(0xA1)
	for i := range p {
		p[i] = c.Receive()
	}
	return nil
}

func (b *chipBus) Write(_ context.Context, area memcard.Area, addr int, data []byte) error {
	b.lostWrites--
	if c := b.card.(*chip.I2C); b.lostWrites < 0 {
		addressI2C(c, area, addr, data...)
		c.Stop()
	}
	return nil
}

func (*chipBus) Present(context.Context, memcard.Area, byte, []byte) error {
	return errors.ErrUnsupported
}

func transmit(t *testing.T, c *memcard.Card, apdu []byte) string {
	t.Helper()
	response, err := c.Transmit(t.Context(), apdu)
	require.NoError(t, err)
	return fmt.Sprintf("%X", response)
}

func withHeader(card sim.Card, header string) sim.Card {
	copy(eepromOf(card).Memory, hextest.Bytes(header))
	return card
}

func phoneCard(dump string, size int) sim.Card {
	memory := chip.Pattern(size)
	copy(memory, hextest.Bytes(dump))
	return &chip.Phone{EEPROM: chip.EEPROM{Memory: memory}}
}

func TestParseType(t *testing.T) {
	got, err := memcard.ParseType("24c256", memcard.LargeI2C)
	require.NoError(t, err)
	require.Equal(t, 32768, got.Size())
	got, err = memcard.ParseType("")
	require.NoError(t, err)
	require.Zero(t, got)
	_, err = memcard.ParseType("gpm103", memcard.TwoWire, memcard.Stream)
	require.EqualError(t, err, "card-type: this reader cannot drive a gpm103; the types for this reader are sle4442, sle4432, phonecard")
	_, err = memcard.ParseType("24c3", memcard.Stream)
	require.ErrorContains(t, err, `unknown type "24c3"`)
}

func TestOverwrittenHeaderNeedsTheType(t *testing.T) {
	for _, header := range []string{"01020304", "00000000", "FFFFFFFF", "82131091", "A1FFFFFF", "91000000"} {
		for _, name := range []memcard.Type{memcard.SLE4442, memcard.SLE4428} {
			if header[0] == 'A' && name == memcard.SLE4442 || header[0] == '9' && name == memcard.SLE4428 {
				continue // it names the right bus
			}
			bus := &chipBus{card: withHeader(named(string(name)), header)}
			_, err := memcard.NewTyped(bus, "").Reset(t.Context())
			require.ErrorIs(t, err, fault.ErrNoATR)
			require.ErrorContains(t, err, header)
			require.ErrorContains(t, err, "--card-type "+string(name))

			c := memcard.NewTyped(bus, name)
			got, err := c.Reset(t.Context())
			require.NoError(t, err)
			require.Equal(t, hextest.Bytes(header), got)
			last := name.Size() - 4
			require.Equal(t, fmt.Sprintf("%02X9000", chip.Pattern(1024)[last]), transmit(t, c, readAPDU(last, 1)))
			require.Equal(t, "6B00", transmit(t, c, readAPDU(name.Size(), 1)))
			require.Contains(t, transmit(t, c, hextest.Bytes(triesLeft)), "63C")
			require.Zero(t, eepromOf(bus.card).Writes)
		}
	}
}

func TestWrongTypeIsRefused(t *testing.T) {
	names := []string{"sle4442", "sle4428", "24c16"}
	for _, name := range names {
		for _, inserted := range append(names, "phonecard", "24c64") {
			card := named(inserted)
			_, err := memcard.NewTyped(&chipBus{card: card}, memcard.Type(name)).Reset(t.Context())
			if name == inserted {
				require.NoError(t, err)
				continue
			}
			require.ErrorIs(t, err, fault.ErrNoATR, "%s as %s", inserted, name)
			require.ErrorContains(t, err, "--card-type is "+name)
			require.Zero(t, eepromOf(card).Writes)
		}
	}
}

func TestTypeOpensABlankI2CCard(t *testing.T) {
	for name, size := range map[memcard.Type]int{"24c01": 128, "24c08": 1024, "24c32": 4096, "24c512": 65536} {
		eeprom := chip.NewI2C(chip.Blank(size))
		c := memcard.NewTyped(&chipBus{card: eeprom}, name)
		header, err := c.Reset(t.Context())
		require.NoError(t, err)
		require.Equal(t, headerFor(size), fmt.Sprintf("% X", header))
		require.Equal(t, "6B00", transmit(t, c, writeAPDU(size-1, []byte{1, 2})))
		require.Equal(t, "9000", transmit(t, c, writeAPDU(size-2, []byte{1, 2})))
		require.Equal(t, append(chip.Blank(size-2), 1, 2), eeprom.Memory)
	}
}

func TestRealPhoneCards(t *testing.T) {
	for _, c := range []struct {
		dump string
		size int
	}{
		{"1BF43F5365133412000000C0F0FFFFFF", 64}, {"25F4E8563CA8C9020080FEF8007FFFFF", 16},
		{"37E409EC", 64}, {"37E409EC", 16}, {"A1B2C3D4", 16}, {"81020304", 64}, {"92020304", 16},
	} {
		run(t, fmt.Sprint(c.dump, " ", c.size), func(t *testing.T) {
			card := phoneCard(c.dump, c.size)
			r := newRig(t, card)
			require.Equal(t, fmt.Sprintf("% X", eepromOf(card).Memory[:4]), r.reset())
			r.expect("00 B0 0000 00", fmt.Sprintf("%X 6282", eepromOf(card).Memory), "00 D6 0008 01 00", "6581")
		})
	}
}

func TestBusCallsAtAReset(t *testing.T) {
	headerOnly := chip.NewSLE4442()
	headerOnly.HeaderOnly = true
	for card, first := range map[sim.Card]int{headerOnly: 2, named("sle4442"): 2, named("kvk"): 3, named("sle4428"): 3, named("phonecard"): 2} {
		bus := &chipBus{card: card}
		c := memcard.NewTyped(bus, "")
		want, err := c.Reset(t.Context())
		require.NoError(t, err)
		require.Equal(t, first, bus.calls)
		got, err := c.ResetSame(t.Context())
		require.NoError(t, err)
		require.Equal(t, want, got)
		require.Equal(t, first+1, bus.calls)

		bus.card = named("24c16")
		got, err = c.ResetSame(t.Context())
		require.NoError(t, err)
		require.Equal(t, hextest.Bytes("822B1084"), got, "another header is detected afresh")
	}
}

func TestI2CWriteOutlastsABusyChipAndALostWrite(t *testing.T) {
	for _, size := range []int{256, 2048, 8192} {
		for _, writeTime := range []time.Duration{0, 3 * time.Millisecond, 10 * time.Millisecond} {
			for lost := range 3 {
				run(t, fmt.Sprint(size, " ", writeTime, " ", lost), func(t *testing.T) {
					eeprom := chip.NewI2C(chip.Pattern(size))
					eeprom.WriteTime = writeTime
					c := memcard.NewTyped(&chipBus{card: eeprom, lostWrites: lost}, "")
					_, err := c.Reset(t.Context())
					require.NoError(t, err)
					data, want := slices.Repeat([]byte{0xA5}, 70), chip.Pattern(size)
					require.Equal(t, "9000", transmit(t, c, writeAPDU(0x45, data)))
					copy(want[0x45:], data)
					require.Equal(t, want, eeprom.Memory)
					require.Equal(t, len(data), eeprom.Writes, "a page that was stored is not written again")
				})
			}
		}
	}
}
