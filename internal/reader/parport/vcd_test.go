package parport_test

import (
	"bytes"
	"cmp"
	"flag"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

var vcdDir = flag.String("vcd", "", "keep each card's waveform in this `directory`")

// record writes the waveform of a session to a file, and returns its path.
func record(t *testing.T, name string, s setup, session func(*rig)) string {
	t.Helper()
	var vcd bytes.Buffer
	run(t, name, func(t *testing.T) {
		r := newRig(t, named(name), s)
		recording := r.port.Record()
		session(r)
		require.NoError(t, r.slot.PowerOff(t.Context()))
		require.NoError(t, recording.WriteVCD(&vcd))
	})
	path := filepath.Join(cmp.Or(*vcdDir, t.TempDir()), name+".vcd")
	require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o755))
	require.NoError(t, os.WriteFile(path, vcd.Bytes(), 0o644))
	return path
}

func TestWaveforms(t *testing.T) {
	// Power, I/O let go, and the reset: RST around one pulse of CLK.
	const opening = "$enddefinitions $end\n#0\n0a\n0b\n0c\n0d\n#10000\n1a\n#10012\n1d\n#11012\n1b\n#11037\n1c\n#11062\n0c\n#11075\n0b\n"
	for name := range sessions {
		vcd, err := os.ReadFile(record(t, name, setup{}, func(r *rig) { r.runSession(name) }))
		require.NoError(t, err)
		require.Contains(t, string(vcd[:400]), opening, name)
	}
}
