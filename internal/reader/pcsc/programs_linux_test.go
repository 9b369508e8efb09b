//go:build interop

package pcsc

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"scardgw/internal/testutil/pcscd"
	"scardgw/internal/testutil/program"
	"scardgw/internal/testutil/wine"
)

// Each back end's program goes through the same scenes with a real pcscd.

func TestInteropThroughTheSocket(t *testing.T) {
	if _, inside := pcscd.Isolate(t); !inside {
		return
	}
	gateway := program.Release.Build(t)
	require.Empty(t, sharedLibraries(t, gateway), "the Linux program is static")
	playScenes(t, gateway)
}

// This is macOS's code, with Linux's library and type sizes.
func TestInteropThroughPurego(t *testing.T) {
	if _, inside := pcscd.Isolate(t); !inside {
		return
	}
	gateway := program.Target{OS: "linux", Tags: "pcsclib"}.Build(t)
	require.NotEmpty(t, sharedLibraries(t, gateway))
	playScenes(t, gateway)
}

func TestInteropUnderWine(t *testing.T) {
	if _, inside := pcscd.Isolate(t); !inside {
		return
	}
	prefix := wine.NewPrefix(t)
	built := filepath.Join(t.TempDir(), "winscard.dll")
	program.Output(t, exec.Command("winegcc", "-m64", "-shared", "-o", built, "testdata/winscard.c", "testdata/winscard.spec"))
	require.NoError(t, os.Rename(built+".so", prefix.System32("winscard.dll")))
	playScenes(t, prefix.Gateway(t))
}

func sharedLibraries(t *testing.T, p program.Program) []string {
	file, err := elf.Open(p.Path)
	require.NoError(t, err)
	defer file.Close()
	libraries, err := file.ImportedLibraries()
	require.NoError(t, err)
	return libraries
}

func playScenes(t *testing.T, gateway program.Program) {
	t.Run("vicc", func(t *testing.T) { withVicc(t, gateway) })
	t.Run("T=0", func(t *testing.T) { withT0Card(t, gateway) })
	t.Run("a reader without T=0", func(t *testing.T) { withReaderWithoutT0(t, gateway) })
	t.Run("the choice of reader", func(t *testing.T) { withSeveralReaders(t, gateway) })
	t.Run("OpenSC", func(t *testing.T) { withOpenSC(t, gateway) })
	t.Run("cards that fail", func(t *testing.T) { withFailingCards(t, gateway) })
	t.Run("slow power-ups", func(t *testing.T) { withSlowPowerUps(t, gateway) })
	t.Run("ACS", func(t *testing.T) { withMemoryCards(t, gateway, acs) })
	t.Run("Omnikey", func(t *testing.T) { withMemoryCards(t, gateway, omnikey) })
}
