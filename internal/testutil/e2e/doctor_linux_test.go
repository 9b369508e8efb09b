package e2e

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"go.bug.st/serial"

	"scardgw/internal/serialport"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chipdrive"
	"scardgw/internal/testutil/program"
)

var doctorArgs = []string{"doctor", "--listen", anyPort, "--metrics-listen", "", "--reader"}

func TestDoctor(t *testing.T) {
	t.Parallel()
	reader := func(cfg chipdrive.Config, opts sim.Options, c sim.Card) string {
		_, device := ownReader(t, cfg, opts, c)
		return device
	}
	micro := func(c sim.Card) string { return reader(chipdrive.Config{}, sim.Options{}, c) }
	taken := micro(nil)
	port, err := serialport.Open(taken, serial.Mode{})
	require.NoError(t, err)
	t.Cleanup(func() { _ = port.Close() })

	for name, tc := range map[string]struct {
		device string
		code   int
		want   string
	}{
		"healthy":     {micro(card.New(card.Config{ATR: card.PlainT0ATR()})), 0, "ATR 3B 02 14 50"},
		"no card":     {micro(nil), 0, "next: push a card"},
		"wrong model": {reader(chipdrive.Config{Model: chipdrive.Extern}, sim.Options{}, nil), 1, "--allow-model"},
		"no answer":   {reader(chipdrive.Config{}, sim.Options{Mishaps: sim.RandomMishaps(1, 1, sim.Lose)}, nil), 1, "check the cable"},
		"port in use": {taken, 1, "stop the program that has the port"},
		"no port":     {filepath.Join(t.TempDir(), "none"), 1, "plug the device in"},
		"a file":      {writeFile(t, ""), 1, "not a serial port"},
		"no device":   {"", 2, "needs a serial device"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			out, code := runToEnd(t, append(doctorArgs, "towitoko:"+tc.device)...)
			require.Contains(t, out, tc.want)
			require.Contains(t, out, "serial ports:")
			require.Equal(t, tc.code, code, out)
		})
	}
}

func TestDoctorWithoutPermission(t *testing.T) {
	t.Parallel()
	_, device := ownReader(t, chipdrive.Config{}, sim.Options{}, nil)
	require.NoError(t, os.Chmod(device, 0))
	out, _ := program.Build(t).Unprivileged(t).Run(t, append(doctorArgs, "towitoko:"+device, "--json")...)
	type finding struct{ Check, Verdict, Next string }
	var report struct{ Findings []finding }
	require.NoError(t, json.Unmarshal([]byte(out), &report))
	i := slices.IndexFunc(report.Findings, func(f finding) bool { return f.Check == `reader "default"` })
	require.NotEqual(t, -1, i, out)
	require.Equal(t, "fail", report.Findings[i].Verdict)
	require.Contains(t, report.Findings[i].Next, "dialout")
}

func TestSimRefusesMistakes(t *testing.T) {
	t.Parallel()
	for want, args := range map[string][]string{
		"name one reader":            {},
		`unknown reader "omnikey"`:   {"omnikey"},
		"the cards are t1, t0, none": {"towitoko", "--card", "visa"},
		`unknown fault "smoke"`:      {"gemcore", "--fault", "lose,smoke"},
		"needs --model twin":         {"towitoko", "--card2", "t0"},
		"needs a processor card":     {"towitoko", "--card", "kvk", "--atr", "3B00"},
	} {
		out, code := runToEnd(t, append([]string{"sim"}, args...)...)
		require.Contains(t, out, want)
		require.Equal(t, 2, code)
	}
	file := writeFile(t, "keep")
	out, _ := runToEnd(t, "sim", "towitoko", "--link", file)
	require.Contains(t, out, "is not a symbolic link")
}

func TestSimInjectsFaults(t *testing.T) {
	t.Parallel()
	link := filepath.Join(t.TempDir(), "reader")
	simulate(t, link, "towitoko", "--card", "t0", "--fault", "remove", "--fault-rate", "1")
	g := serve(t, "--reader", "towitoko:"+link)
	conn := dial(t, g.Addr)
	converse(t, conn, serialLine, "1522")
	converse(t, conn, atrLine, "1510")
}
