package main

import (
	"net"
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
	doctor := func(args ...string) string {
		var out strings.Builder
		cmd := newDoctorCommand()
		cmd.SetArgs(append([]string{"--listen", "127.0.0.1:0", "--metrics-listen", ""}, args...))
		cmd.SetOut(&out)
		cmd.SetErr(&out)
		_ = cmd.ExecuteContext(t.Context()) // the findings say it all
		return out.String()
	}
	assert.Contains(t, doctor(), "ok    PC/SC readers: none found")
	assert.Contains(t, doctor("--reader", "pcsc:"), "next: install pcscd")

	d := pcscd.New(pcscd.Options{
		Readers:  []string{"ACS ACR39U 00 00", "Other\n00 00"},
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
