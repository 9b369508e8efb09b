package parport

import (
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/sim/chip"
)

// play writes control bytes, 25 µs apart unless a duration stands between them.
func play(t *testing.T, r *Reader, script string) {
	t.Helper()
	pause := 25 * time.Microsecond
	for word := range strings.FieldsSeq(script) {
		if d, err := time.ParseDuration(word); err == nil {
			pause = d
			continue
		}
		value, err := strconv.ParseUint(word, 16, 8)
		require.NoError(t, err)
		time.Sleep(pause)
		pause = 25 * time.Microsecond
		_ = r.SetControl(byte(value)) // the caller asks for the complaint
	}
}

// Idle is 04. RST adds 02, CLK takes 04 away, and a low I/O adds 08.
const (
	reset = "0D 04 06 02 06 04 "
	pulse = "00 04 "
)

// sendBits clocks bits in, with RST high or low.
func sendBits(bits string, rst bool) string {
	zero, one := "0C 08 0C ", "04 00 04 "
	if rst {
		zero, one = "0E 0A 0E ", "06 02 06 "
	}
	return strings.NewReplacer("0", zero, "1", one).Replace(bits)
}

func TestComplaints(t *testing.T) {
	write3 := reset + "06 " + sendBits("11001100"+"00000010"+"11111111", true) + "04 "
	write2 := reset + strings.Repeat(pulse, 32) + "00 08 0C " + sendBits("00011100"+"00000010"+"00000000", false) + "08 00 04 "
	for _, c := range []struct{ card, script, want string }{
		{"phonecard", reset + "06 04", "arms a write"},
		{"phonecard", reset + "00 5us 04", "CLK falls 5µs after"},
		{"sle4442", reset + "00 04 8us 00", "after the last edge of CLK"},
		{"sle4442", reset + "00 9us 04 9us 00", "after it last did"},
		{"sle4442", write2 + pulse + "06", "while the chip is programming"},
		{"sle4428", reset + "06 0E 1us 0A", "where the chip needs 4µs"},
		{"sle4428", reset + "06 02 0A", "I/O changes while CLK is high"},
		{"sle4428", reset + "06 02 06 02 06 04", "has 2 bits"},
		{"sle4428", write3 + pulse + "15us 00 15us 04", "while the chip programs"},
		{"24c16", "0D 04 00 2us 08", "I/O falls 2µs after"},
		{"24c16", "0D 04 08", "two contacts"},
		{"24c16", "0D 0F", "no power"},
	} {
		synctest.Test(t, func(t *testing.T) {
			r := New(Config{})
			card, _ := chip.Named(c.card)
			r.Insert(0, card)
			play(t, r, c.script)
			require.ErrorContains(t, r.Complaint(), c.want, c.card)
		})
	}
}

func TestAbortAndAPauseBurnAPhoneCard(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, card := New(Config{}), chip.NewPhone()
		r.Insert(0, card)
		play(t, r, reset+"00 50ms 04 "+strings.Repeat(pulse, 78))
		require.NoError(t, r.Complaint(), "a pause alone is harmless")
		play(t, r, "06 04 00 50ms 04")
		require.Equal(t, byte(0x00), card.Memory[9], "5.12 DM are gone")
	})
}

func TestStatusRegister(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := New(Config{})
		status := func() byte {
			value, err := r.Status()
			require.NoError(t, err)
			return value & 0xC0
		}
		require.Equal(t, byte(0x00), status())
		r.Insert(0, chip.NewSLE4442())
		play(t, r, reset)
		require.Equal(t, byte(0xC0), status(), "the chip's first bit is not out yet")
		time.Sleep(outputDelay)
		require.Equal(t, byte(0x40), status(), "bit 0 of A2")
		play(t, r, pulse+"00")
		require.Equal(t, byte(0xC0), status(), "bit 1")
	})
}
