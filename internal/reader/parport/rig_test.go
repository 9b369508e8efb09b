package parport_test

import (
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"scardgw/engine"
	"scardgw/internal/memcard"
	"scardgw/internal/reader/parport"
	"scardgw/internal/sim"
	"scardgw/internal/sim/chip"
	simport "scardgw/internal/sim/parport"
	"scardgw/internal/testutil/hextest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// busyPort is a port on a system that stops the driver at random.
type busyPort struct {
	*simport.Reader
	rng   *rand.Rand // nil on a quiet system
	calls atomic.Int64
	// misreadIn, if positive, counts down to a look that gets I/O wrong.
	misreadIn atomic.Int64
	// stall holds up the next look.
	stall atomic.Int64
}

func (p *busyPort) maybePause() {
	p.calls.Add(1)
	if p.rng != nil && p.rng.IntN(20) == 0 {
		time.Sleep(time.Duration(p.rng.Int64N(int64(50*time.Millisecond) + 1)))
	}
}

func (p *busyPort) SetControl(value byte) error {
	p.maybePause()
	defer p.maybePause()
	return p.Reader.SetControl(value)
}

func (p *busyPort) Status() (byte, error) {
	p.maybePause()
	time.Sleep(time.Duration(p.stall.Swap(0)))
	status, err := p.Reader.Status()
	if p.misreadIn.Add(-1) == 0 {
		status ^= 0x80
	}
	return status, err
}

// rig is the real driver on the simulated circuit, on virtual time.
type rig struct {
	*testing.T
	port *busyPort
	slot engine.Reader
}

type setup struct {
	simport.Config
	cardType memcard.Type
}

func run(t *testing.T, name string, test func(*testing.T)) {
	t.Helper()
	t.Run(name, func(t *testing.T) { synctest.Test(t, test) })
}

// newRig fails the test in the end if the simulator has complained.
func newRig(t *testing.T, card sim.Card, s setup) *rig {
	t.Helper()
	r := &rig{T: t, port: &busyPort{Reader: simport.New(s.Config)}}
	r.port.Insert(0, card)
	var err error
	r.slot, err = parport.Open(r.port, parport.Options{CardType: s.cardType, CardClosesSwitch: s.CardClosesSwitch, Wait: time.Sleep})
	require.NoError(t, err)
	t.Cleanup(func() {
		require.NoError(t, r.slot.Close())
		require.NoError(t, r.port.Complaint())
	})
	return r
}

func (r *rig) tryReset() ([]byte, error) { return r.slot.Reset(r.Context(), time.Time{}) }

func (r *rig) reset() string {
	r.Helper()
	header, err := r.tryReset()
	require.NoError(r, err)
	return fmt.Sprintf("%X", header)
}

func (r *rig) try(apdu string) ([]byte, error) {
	return r.slot.Transmit(r.Context(), hextest.Bytes(apdu))
}

// expect takes commands and their responses in turn.
func (r *rig) expect(dialogue ...string) {
	r.Helper()
	for i := 0; i < len(dialogue); i += 2 {
		got, err := r.try(dialogue[i])
		require.NoError(r, err, dialogue[i])
		require.Equal(r, hextest.Bytes(dialogue[i+1]), got, dialogue[i])
	}
}

func (r *rig) presence() engine.Presence {
	r.Helper()
	presence, err := r.slot.Status(r.Context())
	require.NoError(r, err)
	return presence
}

func named(name string) sim.Card {
	card, _ := chip.Named(name)
	if eeprom, ok := card.(*chip.I2C); ok {
		eeprom.WriteTime = 5 * time.Millisecond
	}
	return card
}

func eepromOf(card sim.Card) *chip.EEPROM {
	return card.(interface{ Contents() *chip.EEPROM }).Contents()
}

const (
	verify4442 = "00 20 0000 03 123456"
	verify4428 = "00 20 0000 02 1234"
	triesLeft  = "00 20 0000"
	write      = "00 D6 0040 04 DEADBEEF"
	readBack   = "00 B0 0040 04"
)

// sessions has a header and a dialogue for each simulated card.
var sessions = map[string][]string{
	"sle4442": {
		"A2131091", write, "6982", "00 20 0000 03 000000", "63C2", verify4442, "9000", "00 B0 0004 02", "1C23 9000",
		write, "9000", readBack, "DEADBEEF 9000", "00 D6 0000 01 00", "6581", "00 B0 00FE 03", "F2F9 6282",
		"00 24 0000 06 123456 A1B2C3", "9000", "FF 20 0000 03 123456", "9006", "FF 20 0000 03 A1B2C3", "9007",
	},
	"sle4428": {
		"92231091", write, "6982", "00 20 0000 02 0000", "63C7", verify4428, "9000", "00 D6 02FE 04 DEADBEEF", "9000",
		"00 B0 02FE 04", "DEADBEEF 9000", "00 24 0000 04 1234 A1B2", "9000", "00 B0 03FD 03", "FFA1B2 9000",
	},
	"24c16":       {"822B1084", "00 D6 06FE 04 DEADBEEF", "9000", "00 B0 06FE 04", "DEADBEEF 9000", "00 B0 0800 01", "6B00"},
	"24c64":       {"823B1084", "00 D6 111E 04 DEADBEEF", "9000", "00 B0 111E 04", "DEADBEEF 9000", "00 B0 2000 01", "6B00"},
	"kvk":         {"A2131091", "00 A4 04 00 06 D27600000101", "9000", "00 B0 0000 02", "6081 9000", triesLeft, "9000"},
	"phonecard":   {"2FF4FF53", "00 B0 0000 00", "2FF4FF5365543412 0080E0E0C0FFFFFF 6282", "00 D6 0009 01 00", "6581"},
	"phonecard64": {"1BF43F53", "00 B0 0008 08", "000000C0F0FFFFFF 9000", "00 B0 003F 02", "FF 6282"},
}

func (r *rig) runSession(name string) {
	r.Helper()
	require.Equal(r, sessions[name][0], r.reset())
	r.expect(sessions[name][1:]...)
}
