package reader_test

import (
	"bytes"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/catalog"
	"scardgw/internal/testutil/hextest"
)

// These tests hold the readers whose firmware resets the card to the rules that the
// gateway follows itself on a CHIPDRIVE.

func hasFirmware(k kind) bool { return k.cfg.Driver == "gemcore" || k.cfg.Driver == "tda8006" }

// traceLog collects all that an engine logs.
type traceLog struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *traceLog) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

// take returns what has been logged since the last call.
func (l *traceLog) take() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	defer l.text.Reset()
	return l.text.String()
}

// serveTraced is serve for slot 1, with every step and all card data logged.
func (r *rig) serveTraced() (client, *traceLog) {
	open, err := r.prepare(r.cfg)
	require.NoError(r.t, err)
	log := &traceLog{}
	handler := slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelDebug})
	e := engine.New(engine.Config{Open: open, Logger: slog.New(handler), LogCardData: true})
	r.t.Cleanup(func() { _ = e.Close() })
	return client{e.Connect(engine.Peer{}), e}, log
}

// onEachMessage calls f, with the line locked, before the reader gets a message.
func (r *rig) onEachMessage(f func(message []byte)) {
	r.hardware.(*serialHardware).SetMishaps(func(dir sim.Direction, message []byte) sim.Mishap {
		if dir == sim.ToReader {
			f(message)
		}
		return sim.Mishap{}
	})
}

func TestFirmwareResetsAMuteCardAgain(t *testing.T) {
	forEach(t, hasFirmware, func(t *testing.T, r *rig) {
		subject := card.New(card.Config{ATR: hextest.Bytes(t0ATR), MuteResets: 1})
		if !strings.HasSuffix(r.name, "keeps-mute-card-on") {
			// The firmware cuts a mute card's power, so the second reset is cold too.
			r.onEachMessage(func([]byte) { subject.SetMuteResets(max(1-subject.Resets(), 0)) })
		}
		r.Insert(0, subject)
		c := r.serve(1)
		require.Equal(t, "0604"+t0ATR, c.inTime(t, "CT_ATR"))
		require.Equal(t, serialReply, c.data(getSerial))
	})
}

func TestFirmwareMakesAWarmResetAfterRefusingARate(t *testing.T) {
	refuses38400 := func(k kind) bool { return k.cfg.Driver == "tda8006" || strings.HasSuffix(k.name, "only-base-rate") }
	forEach(t, refuses38400, func(t *testing.T, r *rig) {
		c := r.serve(2) // the slower one of a TDA8006
		changeable, err := catalog.Card("t0", card.Config{ATR: hextest.Bytes("3BF01300001000")})
		require.NoError(t, err)
		r.swap(1, changeable)
		require.Equal(t, "06023B00", c.inTime(t, "CT_ATR"))
		require.Equal(t, serialReply, c.data(getSerial))
		r.swap(1, processor("3BF01300001080"))
		require.Equal(t, "1502", c.inTime(t, "CT_ATR"), "it cannot change its mode")
	})
}

func TestFirmwareNeverPassesClassFFForPTS(t *testing.T) {
	forEach(t, hasFirmware, func(t *testing.T, r *rig) {
		const command = "FFCA0000"
		var ran int
		insert := func(atr string, habit card.PPSHabit) {
			r.swap(0, card.New(card.Config{ATR: hextest.Bytes(atr), PPS: habit, App: func([]byte) []byte {
				ran++
				return []byte{0x6A, 0x81}
			}}))
		}
		c := r.serve(1)
		insert(t0ATR, card.PPSAccept)
		require.Equal(t, "06006A81", c.data(command))
		require.Equal(t, 1, ran)

		insert(t0ATR, card.PPSIgnore)
		c.line("CT_ATR")
		require.Equal(t, "1521", c.data(command))
		require.Equal(t, "1516", c.data(command))
		require.Equal(t, 1, ran)
		require.Equal(t, "06006A81", c.data("00440000"))
		require.Equal(t, "06006A81", c.data(command), "it may come second")

		if r.cfg.Driver == "tda8006" && r.cfg.MaxBaud == 0 {
			insert("3B1013", card.PPSAccept)
			c.line("CT_ATR")
			require.Equal(t, "1516", c.data(command), "its PTS would exceed --max-baud")
		}
	})
}

func TestFirmwareWarnsOfAVoltageThatTheCardDoesNotAllow(t *testing.T) {
	forEach(t, func(k kind) bool { return hasFirmware(k) && strings.HasSuffix(k.name, "any-voltage") }, func(t *testing.T, r *rig) {
		c, log := r.serveTraced()
		for atr, warnings := range map[string]int{"3B80801F021D": 1, "3B80801F031C": 0, t0ATR: 0} {
			r.swap(0, processor(atr))
			require.Equal(t, atr, c.line("CT_ATR")[4:])
			require.Equal(t, warnings, strings.Count(log.take(), "does not allow the reader's voltage"), atr)
		}
	})
}

func TestFirmwareThatIsSilentIsReportedInTime(t *testing.T) {
	forEach(t, hasFirmware, func(t *testing.T, r *rig) {
		line := r.hardware.(*serialHardware)
		silence := sim.RandomMishaps(0, 1, sim.Lose)
		line.SetMishaps(silence)
		r.Insert(0, processor(t0ATR))
		c := r.serve(1)
		require.Equal(t, "1523", c.inTime(t, "CT_ATR"))
		line.SetMishaps(nil)
		time.Sleep(5 * time.Second)
		require.Equal(t, serialReply, c.data(getSerial))
		line.SetMishaps(silence)
		for range 3 {
			require.Equal(t, "1523", c.inTime(t, "CT_ATR"))
		}
	})
}
