package chip

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestNamedCardsAreFresh(t *testing.T) {
	require.Equal(t, []string{"24c16", "24c64", "gam144", "gfm2k", "gfm4k", "gpm103", "gpm256", "gpm416", "gpm896", "kvk", "kvk-i2c", "phonecard", "phonecard64", "sle4428", "sle4442"}, Names())
	for _, name := range Names() {
		first, ok := Named(name)
		require.True(t, ok)
		second, _ := Named(name)
		require.NotSame(t, first, second)
	}
	_, ok := Named("sle5542")
	require.False(t, ok)
	require.Len(t, HealthCard(0x82), 256)
}

func TestTwoWireGuard(t *testing.T) {
	c := NewSLE4442()
	compare := func() {
		for i, b := range []byte{0x12, 0x34, 0x56} {
			c.Command(0x33, byte(1+i), b)
		}
	}
	c.Command(0x39, 0, 0x06)
	require.Zero(t, c.Guard.Tries, "nothing changes before the first read")
	c.SyncReset()
	compare()
	require.False(t, c.Guard.Verified(), "no try was spent")
	c.Command(0x39, 0, 0x06)
	c.Command(0x30, 0, 0)
	compare()
	require.False(t, c.Guard.Verified(), "a read came between")
	c.Command(0x38, 0x10, 0xAA)
	c.Command(0x39, 0, 0xFF)
	require.Equal(t, []byte{0x06, 0, 0, 0}, c.Command(0x31, 0, 0))
	require.Equal(t, byte(0x70), c.Memory[0x10])

	c.Command(0x39, 0, 0x04)
	compare()
	c.Command(0x3C, 0x10, 0x70)
	c.Command(0x3C, 0x11, 0x00) // not what is there
	c.Command(0x38, 0x10, 0xAA)
	require.Equal(t, byte(0x70), c.Memory[0x10])
	require.Equal(t, []byte{0xF0, 0xFF, 0xFE, 0xFF}, c.Command(0x34, 0, 0))

	c.Command(0x39, 0, 0x00)
	c.PowerOff()
	c.SyncReset()
	c.Command(0x39, 0, 0x00)
	compare()
	require.False(t, c.Guard.Verified(), "it is blocked for ever")
}

func TestThreeWireLocks(t *testing.T) {
	c := NewSLE4418()
	c.SyncReset()
	c.Command(0x71, 0x00, 0xAA)
	c.Command(0x70, 0x01, 0x08)
	c.Command(0x70, 0x02, 0x00) // not what is there
	for address := range byte(3) {
		c.Command(0x73, address, 0x55)
	}
	require.Equal(t, []byte{0xAA, 0x08, 0x55}, c.Command(0x4E, 0, 0)[:3])
}

func TestI2CWritesOnlyAtAStop(t *testing.T) {
	c := NewI2C(Blank(512))
	send := func(data ...byte) {
		c.Start()
		for _, b := range data {
			require.True(t, c.Send(b))
		}
	}
	send(0xA2, 0x0F, 1, 2)
	send(0xA3)
	c.Stop()
	require.Zero(t, c.Writes)
	send(0xA2, 0x0F, 1, 2)
	c.Stop()
	require.Equal(t, []byte{2, 1}, []byte{c.Memory[0x100], c.Memory[0x10F]}, "the page rolls over")
	c.Start()
	require.False(t, c.Send(0xA4), "it has two blocks")
}
