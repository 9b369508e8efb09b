package main

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/reader/gemcore"
	"scardgw/internal/server"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chip"
	simcore "scardgw/internal/sim/gemcore"
)

// runDump runs the command with these arguments. stderr may be nil.
func runDump(t *testing.T, stdin string, stderr io.Writer, args ...string) clientOutput {
	var out, messages strings.Builder
	root := newRootCommand()
	root.SetIn(strings.NewReader(stdin))
	root.SetOut(&out)
	root.SetErr(&messages)
	if stderr != nil {
		root.SetErr(stderr)
	}
	code := execute(t.Context(), root, append([]string{"dump"}, args...))
	return clientOutput{out.String(), messages.String(), code}
}

func newDumpRig(t *testing.T, c sim.Card) *clientRig {
	r := newClientRig(t, card.Config{})
	r.line.Insert(0, c)
	return r
}

// serveGemCore returns the address of a gateway on one reading of that firmware.
func serveGemCore(t *testing.T, reading simcore.Config, opts gemcore.SlotOptions, c sim.Card) string {
	line := sim.NewLine(simcore.New(reading), sim.Options{SkipSilence: true})
	line.Insert(0, c)
	e := engine.New(engine.Config{Open: func(ctx context.Context) (engine.Reader, error) {
		port, err := line.Open()
		if err != nil {
			return nil, err
		}
		reader, err := gemcore.Open(ctx, port, gemcore.Options{})
		if err != nil {
			return nil, err
		}
		slot, err := reader.SlotWith(0, opts)
		return rigReader{slot, port}, err
	}})
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	served := make(chan error)
	go func() {
		served <- server.New(server.Config{Engine: e, Listeners: []net.Listener{listener}}).Serve(t.Context())
	}()
	t.Cleanup(func() { require.NoError(t, errors.Join(<-served, e.Close())) })
	return listener.Addr().String()
}

func TestDumpShowsWhatTheReaderReaches(t *testing.T) {
	for _, reading := range []simcore.Config{{IgnoresA1: true}, {RefusesA1: true}} {
		for _, c := range []struct {
			opts gemcore.SlotOptions
			card sim.Card
			want []byte
		}{
			{gemcore.SlotOptions{}, chip.NewSLE4428(), chip.NewSLE4428().Memory[:256]},
			{gemcore.SlotOptions{CardType: "gfm4k"}, chip.NewGFM(512), chip.Pattern(256)},
		} {
			path := filepath.Join(t.TempDir(), "card.bin")
			got := runDump(t, "", nil, "--addr", serveGemCore(t, reading, c.opts, c.card), "--out", path)
			require.Contains(t, got.stdout, hex.Dump(c.want)+"\n")
			require.Contains(t, got.stderr, "only the first 256 bytes were read, and the card goes on: at offset 0x100")
			require.Contains(t, got.stderr, "that part is in "+path+".partial")
			require.Equal(t, exitStatus, got.code)
			require.NoFileExists(t, path)
			part, err := os.ReadFile(path + ".partial")
			require.NoError(t, err)
			require.Equal(t, c.want, part)
		}
	}
}

func TestDumpSavesEachCardWhole(t *testing.T) {
	threeWire := chip.NewSLE4428()
	undescribed := chip.NewLargePhone()
	copy(undescribed.Memory, []byte{0x37, 0xE4, 0x09, 0xEC})
	undescribed.Memory[40] = 0x5A // a blank rest would pass for the end of a small chip
	startsBlank := slices.Concat(chip.Blank(0x1000), chip.Pattern(0x1000))
	for name, c := range map[string]struct {
		card  sim.Card
		want  []byte
		flags []string
	}{
		"sle4442":          {chip.NewSLE4442(), chip.NewSLE4442().Memory, nil},
		"sle4428":          {threeWire, slices.Concat(threeWire.Memory[:0x3FD], []byte{0xFF, 0, 0}), nil},
		"24c01":            {chip.NewI2C(chip.Pattern(128)), chip.Pattern(128), nil},
		"24c16":            {chip.NewI2C(chip.Pattern(2048)), chip.Pattern(2048), nil},
		"24c512":           {chip.NewI2C(chip.Pattern(65536)), chip.Pattern(65536), nil},
		"starts blank":     {chip.NewI2C(startsBlank), startsBlank, []string{"--large-i2c"}},
		"large phone card": {chip.NewLargePhone(), chip.NewLargePhone().Memory, nil},
		"unknown layout":   {undescribed, undescribed.Memory, nil},
		"phone card":       {chip.NewPhone(), chip.NewPhone().Memory, nil},
	} {
		t.Run(name, func(t *testing.T) {
			r, path := newDumpRig(t, c.card), filepath.Join(t.TempDir(), "card.bin")
			live := runDump(t, "", nil, append(c.flags, "--addr", r.addr, "--out", path)...)
			require.Empty(t, live.stderr)
			require.Equal(t, exitOK, live.code)
			saved, err := os.ReadFile(path)
			require.NoError(t, err)
			require.Equal(t, c.want, saved)
			require.Equal(t, live, runDump(t, "", nil, "--from", path))
			r.requireReleased()
		})
	}
}

func TestDumpDecodes(t *testing.T) {
	r := newDumpRig(t, chip.NewI2C(chip.HealthCard(0x82)))
	require.Contains(t, runDump(t, "", nil, "--addr", r.addr).stdout, "\nSurname           Müßiggänger\n")

	const phone = "2FF4FF512599942400C0C0FC00FFFFFF\n"
	require.Equal(t, clientOutput{stdout: `00000000  2f f4 ff 51 25 99 94 24  00 c0 c0 fc 00 ff ff ff  |/..Q%..$........|

Card           German phone card
Size           16 bytes
Maker          Giesecke & Devrient
Made           month 9 of a year ending in 2
Serial number  24949
Face value     12.00 DM
Credit         12.00 DM
`}, runDump(t, phone, nil, "--from", "-"))
	require.JSONEq(t, `{"kind": "phone_card", "size_bytes": 16, "data": "2FF4FF512599942400C0C0FC00FFFFFF", "phone_card": {
		"maker": "Giesecke & Devrient", "month": 9, "year_digit": 2, "serial": "24949",
		"currency": "DEM", "face_value": 1200, "credit": 1200}}`, runDump(t, phone, nil, "--from", "-", "--json").stdout)
}

func TestDumpOfADamagedCard(t *testing.T) {
	memory := chip.HealthCard(0xA2)
	memory[0x25] = 0x1B
	r, path := newDumpRig(t, chip.NewSLE4432(memory)), filepath.Join(t.TempDir(), "card.bin")
	live := runDump(t, "", nil, "--addr", r.addr, "--out", path)
	require.Equal(t, exitFailure, live.code)
	require.Contains(t, live.stderr, fmt.Sprintf("damaged at offset 0x%02X", 0x20+memory[0x20]))
	require.Contains(t, live.stdout, "000000f0")
	require.NotContains(t, live.stdout, "\x1B")

	saved := runDump(t, "", nil, "--from", path, "--json")
	require.Equal(t, exitBadInput, saved.code)
	var report struct {
		Kind, Data string
		Error      failureJSON
	}
	require.NoError(t, json.Unmarshal([]byte(saved.stdout), &report))
	require.Equal(t, "health_card", report.Kind)
	require.Equal(t, fmt.Sprintf("%X", memory), report.Data)
	require.Contains(t, report.Error.Message, "checksum")
}

func TestFailedDumpKeepsTheOldFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "card.bin")
	require.NoError(t, os.WriteFile(path, []byte("old"), 0o600))
	pulled, messages := newDumpRig(t, chip.NewI2C(chip.Pattern(8192))), 0
	pulled.line.SetMishaps(func(sim.Direction, []byte) sim.Mishap {
		messages++
		if messages == 600 {
			return sim.Mishap{Kind: sim.PullCard}
		}
		return sim.Mishap{}
	})
	for message, args := range map[string][]string{
		"reading at offset":    {"--addr", pulled.addr},
		"processor card":       {"--addr", newClientRig(t, card.Config{}).addr},
		"no card":              {"--addr", newDumpRig(t, nil).addr},
		"for a large I2C card": {"--addr", newDumpRig(t, chip.NewSLE4442()).addr, "--large-i2c"},
		"announces 256 bytes":  {"--from", "-"},
		"name is empty":        {"--from", ""},
		"--raw is for":         {"--raw"},
	} {
		got := runDump(t, "A2 13 10 91", nil, append(args, "--out", path)...)
		require.NotEqual(t, exitOK, got.code)
		require.Contains(t, got.stderr, message)
		kept, err := os.ReadFile(path)
		require.NoError(t, err)
		require.Equal(t, "old", string(kept))
	}
}

func TestDumpSaysWhenItGuesses(t *testing.T) {
	bits := strings.Trim(fmt.Sprintf("%08b", chip.NewLargePhone().Memory[:16]), "[]")
	text := runDump(t, bits, nil, "--from", "-")
	require.Contains(t, text.stdout, "Size           16 bytes")
	require.Contains(t, text.stderr, "read as binary digits")

	asJSON := runDump(t, bits, nil, "--from", "-", "--json")
	require.Contains(t, asJSON.stdout, `"notes": [`)
	require.Empty(t, asJSON.stderr)
}

func TestAnACSScriptShowsNoCode(t *testing.T) {
	out := newDumpRig(t, chip.NewSLE4442()).run("run --stop-on-error -",
		"FF A4 00 00 01 06\nFF B1 00 00 04\nFF 20 00 00 03 12 34 56\nFF D2 00 01 03 A1 B2 C3\nFF B1 00 00 04\n")
	require.Equal(t, exitOK, out.code, out.stderr)
	require.Contains(t, out.stdout, "< 07 00 00 00 ")
	require.Contains(t, out.stdout, "< 07 ** ** **\n")
	require.NotRegexp(t, "12 34|A1 B2", out.stdout)
}
