package tda8006

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.bug.st/serial"

	"scardgw/engine"
	"scardgw/internal/fault"
	"scardgw/internal/testutil/hextest"
)

// step is one frame that the host must send, and the bytes that it gets back.
type step struct{ host, reader string }

// script is a port that replays steps. It passes over bytes with odd parity.
type script struct {
	t       *testing.T
	steps   []step
	pending []byte
	mode    serial.Mode
	timeout time.Duration
}

func (s *script) Write(p []byte) (int, error) {
	if s.mode.Parity == serial.OddParity {
		return len(p), nil
	}
	require.Equal(s.t, serial.Mode{BaudRate: 19200, DataBits: 8, Parity: serial.EvenParity, StopBits: serial.TwoStopBits}, s.mode)
	require.NotEmpty(s.t, s.steps, "the host sent % X after the script's end", p)
	require.Equal(s.t, hextest.Bytes(s.steps[0].host), p)
	s.pending = append(s.pending, hextest.Bytes(s.steps[0].reader)...)
	s.steps = s.steps[1:]
	return len(p), nil
}

func (s *script) Read(p []byte) (int, error) {
	if len(s.pending) == 0 {
		time.Sleep(s.timeout)
	}
	n := copy(p, s.pending)
	s.pending = s.pending[n:]
	return n, nil
}

func (s *script) SetMode(mode *serial.Mode) error      { s.mode = *mode; return nil }
func (s *script) SetReadTimeout(d time.Duration) error { s.timeout = d; return nil }
func (*script) SetRTS(bool) error                      { return nil }
func (*script) Close() error                           { return nil }

var (
	restartStep = step{"7E 01 0005 05", "7E 40 0006 00 01  7E 41 0005 19  7E 42 0005 29"}
	aliveStep   = step{"7E 02 0005 04", "7E 43 0007 04 0C 10  7E 44 0006 00 02"}
	offStep     = step{"7E 03 0005 11", "7E 45 0006 00 03"}
	t0Step      = step{"7E 04 0006 10 00", "7E 46 0009 17 3B021450  7E 47 0006 00 04"}
	t1Step      = step{"7E 04 0006 10 00", "7E 46 0012 17 3BE300FF918171264400545454  7E 47 0006 00 04"}
)

// replay opens a reader with two cards, runs f on one slot, and wants all steps used.
func replay(t *testing.T, opts Options, index int, steps []step, f func(*testing.T, engine.Slot)) {
	synctest.Test(t, func(t *testing.T) {
		port := &script{t: t, steps: append([]step{restartStep, aliveStep}, steps...)}
		r, err := Open(t.Context(), port, opts)
		require.NoError(t, err)
		assert.Equal(t, "Philips TDA8006 mask 12, version 1.0", r.String())
		s, err := r.Slot(index)
		require.NoError(t, err)
		f(t, s)
		assert.Empty(t, port.steps)
	})
}

func TestT0Frames(t *testing.T) {
	replay(t, Options{}, 0, []step{
		offStep, t0Step,
		{"7E 05 000A 12 00440000 00", "7E 48 0007 17 9000  7E 49 0006 00 05"},          // case 1 gets P3
		{"7E 06 000A 13 00B00000 03", "7E 4A 000A 17 7E7E00 9000  7E 4B 0006 00 06"},   // 7E is not escaped
		{"7E 07 000C 12 00A40000 02 3F00", "7E 4C 0007 17 6112  7E 4D 0006 00 07"},     // case 4 loses Le
		{"7E 08 000A 13 00B00000 00", "7E 4E 0007 17 6C03 7E4F00052A 7E 50 0006 0008"}, // presence before the receipt
		{"7E 09 0005 04", "7E 51 0007 04 0C 10  7E 52 0006 00 09"},
		{"7E 0A 0005 11", "7E 53 0006 00 0A"},
	}, func(t *testing.T, s engine.Slot) {
		assert.Equal(t, "3B021450", reset(t, s))
		assert.Equal(t, "9000", send(t, s, "00440000"))
		assert.Equal(t, "7E7E009000", send(t, s, "00B0000003"))
		assert.Equal(t, "6112", send(t, s, "00A40000 02 3F00 00"))
		assert.Equal(t, "6C03", send(t, s, "00B0000000"))
		assert.Equal(t, engine.SameCard, status(t, s))
		assert.NoError(t, s.PowerOff(t.Context()))
	})
}

func TestT1Frames(t *testing.T) {
	replay(t, Options{}, 0, []step{
		offStep, t1Step,
		{"7E 05 0009 12 00440000", "7E 48 0007 17 9000  7E 49 0006 00 05"},
		{"7E 06 000A 13 80100000 08", "7E 4A 000F 17 C91C92AA6619A000 9000  7E 4B 0006 00 06"},
		{"7E 07 000D 12 00A40000 02 3F00 00", "7E 4C 0009 17 6F00 9000  7E 4D 0006 00 07"},
	}, func(t *testing.T, s engine.Slot) {
		assert.Equal(t, "3BE300FF918171264400545454", reset(t, s))
		assert.Equal(t, "9000", send(t, s, "00440000"))
		assert.Equal(t, "C91C92AA6619A0009000", send(t, s, "8010000008"))
		assert.Equal(t, "6F009000", send(t, s, "00A40000 02 3F00 00"))
	})
}

func TestActivationFrames(t *testing.T) {
	for name, tc := range map[string]struct {
		opts  Options
		slot  int
		steps []step
		atr   string
	}{
		"3 V, PTS and the fast clock": {Options{Voltage3, Clock737, 19200}, 0, []step{
			offStep,
			{"7E 04 0006 10 10", "7E 46 0008 17 3B1033  7E 47 0006 00 04"},
			{"7E 05 0006 1C 00", "7E 48 0009 17 FF1033DC  7E 49 0006 00 05"},
			{"7E 06 0006 14 01", "7E 4A 0006 00 06"},
		}, "3B1033"},
		"the slow clock": {Options{Clock: Clock184}, 0, []step{
			offStep, t0Step, {"7E 05 0006 14 04", "7E 48 0006 00 05"},
		}, "3B021450"},
		"error X beside the ATR means the default rate": {Options{Clock: Clock184, MaxBaud: 115200}, 1, []step{
			{"7E 03 0005 21", "7E 45 0006 00 03"},
			{"7E 04 0006 20 00", "7E 46 0006 2B 58  7E 47 0008 27 3B1013  7E 48 0006 00 04"},
		}, "3B1013"},
		"a card that answers at 3 V but names only class A": {Options{Voltage: VoltageAuto}, 0, []step{
			offStep,
			{"7E 04 0006 10 10", "7E 46 000B 17 3B80801F011E  7E 47 0006 00 04"},
			{"7E 05 0005 11", "7E 48 0006 00 05"},
			{"7E 06 0006 10 00", "7E 49 000B 17 3B80801F011E  7E 4A 0006 00 06"},
		}, "3B80801F011E"},
		"a wrong TCK twice is the card's own": {Options{}, 0, []step{
			offStep,
			{"7E 04 0006 10 00", "7E 46 0009 17 3B800100  7E 47 0006 00 04"},
			{"7E 05 0005 11", "7E 48 0006 00 05"},
			{"7E 06 0006 10 00", "7E 49 0009 17 3B800100  7E 4A 0006 00 06"},
		}, "3B800100"},
		"a swap between the ATR and its receipt": {Options{}, 0, []step{
			offStep,
			{"7E 04 0006 10 00", "7E 46 0008 17 3B0111  7E 47 0005 1A  7E 48 0005 19  7E 49 0006 00 04"},
			{"7E 05 0005 11", "7E 4A 0006 00 05"},
			{"7E 06 0006 10 00", "7E 4B 0008 17 3B0122  7E 4C 0006 00 06"},
		}, "3B0122"},
	} {
		t.Run(name, func(t *testing.T) {
			replay(t, tc.opts, tc.slot, tc.steps, func(t *testing.T, s engine.Slot) {
				assert.Equal(t, tc.atr, reset(t, s))
			})
		})
	}
}

func TestResetOfAnEmptySlot(t *testing.T) {
	for _, answer := range []string{"7E 46 0006 00 04", "7E 46 0006 1B 57  7E 47 0006 00 04"} {
		replay(t, Options{Voltage: VoltageAuto}, 0, []step{offStep, {"7E 04 0006 10 10", answer}}, func(t *testing.T, s engine.Slot) {
			assert.ErrorIs(t, resetError(t, s), fault.ErrNoCard)
		})
	}
}

func TestCommandIsRepeatedOnlyAfterAParityError(t *testing.T) {
	replay(t, Options{}, 0, []step{
		offStep, t0Step,
		{"7E 05 000A 13 80300000 01", "7E 48 0006 01 50"},
		{"7E 06 000A 13 80300000 01", "7E 49 0008 17 01 9000  7E 4A 0006 00 06"},
		{"7E 07 000A 13 80300000 01", "7E 4B 0006 01 50"},
		{"7E 08 000A 13 80300000 01", "7E 4C 0006 01 50"},
		{"7E 09 000A 13 80300000 01", "7E 4D 0006 01 50"},
	}, func(t *testing.T, s engine.Slot) {
		reset(t, s)
		assert.Equal(t, "019000", send(t, s, "8030000001"))
		assert.ErrorIs(t, sendError(t, s, "8030000001"), fault.ErrNotSent)
	})
}

func TestFailedExchanges(t *testing.T) {
	for name, tc := range map[string]struct {
		reader, text string
		notSent      bool
	}{
		"silence":             {"", "deadline", false},
		"no receipt":          {"7E 48 0008 17 01 9000", "does not answer", false},
		"another's receipt":   {"7E 48 0008 17 01 9000  7E 49 0006 00 04", "does not fit the command", false},
		"the other slot":      {"7E 48 0008 27 01 9000  7E 49 0006 00 05", "does not fit the command", false},
		"two answers":         {"7E 48 0007 17 9000  7E 49 0007 17 6A82  7E 4A 0006 00 05", "does not fit the command", false},
		"a lost answer":       {"7E 49 0006 00 05", "missing", false},
		"a cut answer":        {"7E 48 0008 17 01  7E 49 0006 00 05", "damage", false},
		"filled by a copy":    {"7E 48 000C 17 01  7E 49 0006 00 05  7E 49 0006 00 05", "overlap", false},
		"too much data":       {"7E 48 0009 17 0102 9000  7E 49 0006 00 05", "does not fit the T=0", false},
		"SW1 read as 00":      {"7E 48 0008 17 01 0000  7E 49 0006 00 05", "does not fit the T=0", false},
		"half a status word":  {"7E 48 0006 17 90  7E 49 0006 00 05", "no status word", false},
		"a bare receipt":      {"7E 48 0006 00 05", "no card", false},
		"resynchronised":      {"7E 48 0006 1B 4C  7E 49 0006 00 05", "outcome is unknown", false},
		"an unlisted error":   {"7E 48 0006 1B 7A  7E 49 0006 00 05", "7A", false},
		"answer with error":   {"7E 48 0007 17 9000  7E 49 0006 1B 53  7E 4A 0006 00 05", "SW1", false},
		"refused late":        {"7E 48 0007 17 9000  7E 49 0006 01 50", "does not fit the command", false},
		"refused twice":       {"7E 48 0006 01 50  7E 49 0006 01 50", "answers no command", false},
		"refused, but it ran": {"7E 48 0006 01 50  7E 49 0007 17 9000  7E 4A 0006 00 05", "answers no command", false},
		"wrong AOPC":          {"7E 48 0006 01 41", "no such slot", true},
		"wrong IOPC":          {"7E 48 0006 01 49", "no such instruction", true},
		"any other problem":   {"7E 48 0006 01 4F", "unspecified", true},
	} {
		t.Run(name, func(t *testing.T) {
			replay(t, Options{}, 0, []step{offStep, t0Step, {"7E 05 000A 13 80300000 01", tc.reader}}, func(t *testing.T, s engine.Slot) {
				reset(t, s)
				err := sendError(t, s, "8030000001")
				assert.ErrorContains(t, err, tc.text)
				assert.Equal(t, tc.notSent, nothingSent(err))
			})
		})
	}
}

func TestFirmwareThatStopsAt263Bytes(t *testing.T) {
	apdu := "00D60000 FF" + repeat("AB", 255)
	replay(t, Options{}, 0, []step{
		offStep, t0Step,
		{"7E 05 0109 12" + apdu, "7E 48 0006 01 4F"},
		{"7E 06 000A 12 00440000 00", "7E 49 0007 17 9000  7E 4A 0006 00 06"},
	}, func(t *testing.T, s engine.Slot) {
		reset(t, s)
		assert.ErrorIs(t, sendError(t, s, apdu), fault.ErrBadAPDU)
		assert.Equal(t, "9000", send(t, s, "00440000"))
	})
}

func TestEmergencyDeactivationEndsTheSession(t *testing.T) {
	replay(t, Options{}, 0, []step{
		offStep, t0Step, {"7E 05 0005 04", "7E 48 0006 1B 43  7E 49 0007 04 0C 10  7E 4A 0006 00 05"},
	}, func(t *testing.T, s engine.Slot) {
		reset(t, s)
		assert.Equal(t, engine.NewCard, status(t, s))
		assert.ErrorIs(t, sendError(t, s, "00440000"), fault.ErrNotSent)
	})
}

func TestOpen(t *testing.T) {
	for name, tc := range map[string]struct {
		steps []step
		want  error
	}{
		"junk, fresh numbers, and mask 12h": {[]step{
			{restartStep.host, "7E 00 7E 09 0006 00 77  7E 0A 0006 00 01  7E 00 0005 2A  7E 01 0005 1A"},
			{aliveStep.host, "7E 02 0007 04 12 10  7E 03 0006 00 02"},
		}, nil},
		"frame numbers wrap": {[]step{
			{restartStep.host, "7E FD 0006 00 01  7E FE 0005 19  7E FF 0005 29"},
			{aliveStep.host, "7E 00 0007 04 0C 10  7E 01 0006 00 02"},
		}, nil},
		"another mask": {[]step{restartStep, {aliveStep.host, "7E 43 0007 04 06 10  7E 44 0006 00 02"}}, fault.ErrWrongReader},
		"no mask":      {[]step{restartStep, {aliveStep.host, "7E 43 0006 00 02"}}, fault.ErrWrongReader},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				port := &script{t: t, steps: tc.steps}
				_, err := Open(t.Context(), port, Options{})
				assert.ErrorIs(t, err, tc.want)
				assert.Empty(t, port.steps)
			})
		})
	}
}

func TestEveryErrorLetterHasAMeaning(t *testing.T) {
	causes := map[error]string{fault.ErrNoATR: "AZ", fault.ErrBadAPDU: "JK", fault.ErrNoCard: "W", fault.ErrUnsupported: "MNOQUVXY["}
	texts := map[string]bool{}
	for letter := cardError('A'); letter <= 0x5C; letter++ {
		require.Contains(t, meanings, letter)
		texts[meanings[letter].text] = true
	}
	assert.Len(t, texts, 28)
	for cause, letters := range causes {
		for _, letter := range []byte(letters) {
			assert.ErrorIs(t, cardError(letter), cause)
		}
	}
	for _, letter := range []byte("BCDEFGHILPRST\\") {
		assert.NoError(t, cardError(letter).Unwrap(), "%c leaves the outcome open", letter)
	}
}
