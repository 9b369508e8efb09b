package main

import (
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/sim"
	"scardgw/internal/sim/chip"
	"scardgw/internal/testutil/sim/pcscd"
	"scardgw/internal/testutil/usbreader"
)

func TestDoctorWithPcscd(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has pcscd's socket")
	}
	path := filepath.Join(t.TempDir(), "s")
	t.Setenv("PCSCLITE_CSOCK_NAME", path)
	t.Setenv("CUPS_SERVER", "/nonexistent")
	examine := func(args ...string) string {
		var out strings.Builder
		cmd := newDoctorCommand()
		cmd.SetArgs(append([]string{"--metrics-listen", ""}, args...))
		cmd.SetOut(&out)
		cmd.SetErr(&out)
		_ = cmd.ExecuteContext(t.Context()) // the findings say it all
		return out.String()
	}
	doctor := func(args ...string) string { return examine(append(args, "--listen", "127.0.0.1:0")...) }
	assert.Contains(t, doctor(), "ok    PC/SC readers: none found")
	assert.Contains(t, doctor("--reader", "pcsc:"), "next: install pcscd")

	d := pcscd.New(pcscd.Options{
		Readers:  []string{"ACS ACR39U 00 00", "Other\n00 00", "Dual PICC 01 00", "Dual ICC 01 01"},
		Firmware: func(c sim.Card) pcscd.Emulation { return usbreader.NewACS(c, usbreader.Habits{}) },
	})
	defer d.Close()
	listener, err := net.Listen("unix", path)
	require.NoError(t, err)
	defer listener.Close()
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_ = d.Attach(conn) // a failure shows in the findings
		}
	}()
	overwritten := chip.NewSLE4442()
	copy(overwritten.Memory, []byte{1, 2, 3, 4})
	d.Insert(0, overwritten)
	d.Insert(1, chip.NewSLE4442())

	assert.Contains(t, doctor(), `PC/SC readers: "ACS ACR39U 00 00", "Other\n00 00"`)
	assert.Regexp(t, "warn .*header 01020304.*--card-type", doctor("--reader", "pcsc:acs"))
	assert.NotContains(t, doctor("--reader", "pcsc:acs", "--card-type", "sle4442"), "next:")
	assert.Regexp(t, "warn .*only in ACS and HID Omnikey", doctor("--reader", "pcsc:other"))
	assert.Contains(t, doctor("--reader", "pcsc:", "--card-type", "gpm103"), "this reader cannot drive a gpm103")
	assert.NotContains(t, doctor("--reader", "pcsc:other", "--memory-dialect", "acs"), "next:")

	d.Insert(3, chip.NewSLE4442())
	report := doctor("--reader", "pcsc:dual")
	assert.Contains(t, report, `next: name one, with --reader "pcsc:Dual PICC" or --reader "pcsc:Dual ICC"`)
	assert.Contains(t, report, `a card lies in "Dual ICC 01 01"`)
	assert.NotContains(t, report, "push a card")
	settings := filepath.Join(t.TempDir(), "two.yaml")
	require.NoError(t, os.WriteFile(settings, []byte(`readers:
- {name: front, reader: "pcsc:acs", listen: "127.0.0.1:0"}
- {name: back, reader: "pcsc:acr39", listen: "127.0.0.1:0"}
`), 0o600))
	assert.Regexp(t, `fail .*"front" \(pcsc:acs\) and "back" \(pcsc:acr39\) both match`, examine("--config", settings))

	d.Deny(true)
	assert.Regexp(t, `fail .*polkit.*\n *next: .*scardgw.rules`, doctor("--reader", "pcsc:"))
}

func TestServiceLacksPolkitRule(t *testing.T) {
	root := fstest.MapFS{"usr/lib/systemd/system/scardgw.service": {}}
	assert.False(t, serviceLacksPolkitRule(root), "this pcscd does not ask polkit")
	root["usr/share/polkit-1/actions/org.debian.pcsc-lite.policy"] = new(fstest.MapFile)
	assert.True(t, serviceLacksPolkitRule(root))
	root["etc/polkit-1/rules.d/50-scardgw.rules"] = new(fstest.MapFile)
	assert.False(t, serviceLacksPolkitRule(root))
}
